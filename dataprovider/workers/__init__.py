"""Worker processes, which run what may crash or hang, and put every core to use."""
