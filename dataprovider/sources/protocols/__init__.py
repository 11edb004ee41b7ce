"""The clients for each kind of server. Each protocol has an implementation of `Connection`."""
