"""The built-in readers of `read_metadata`: a file for each format."""
