"""Worker processes, which run code that may crash or hang, and put every core to use."""
