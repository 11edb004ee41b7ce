"""How to talk to each kind of server. Each module implements `Connection`."""
