"""The plugin API, how plugins are found and called, and the built-in ones."""
