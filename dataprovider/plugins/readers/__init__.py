"""The built-in readers of `read_metadata`, with one module for each format."""
