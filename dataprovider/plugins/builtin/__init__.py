"""The built-in plugins. They are found and called like any other."""
