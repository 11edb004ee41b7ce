"""Folders that a chain takes whole, as it takes a file. See `docs/folders.md`."""
