"""The plugin API, the code that finds and calls plugins, and the built-in plugins."""
