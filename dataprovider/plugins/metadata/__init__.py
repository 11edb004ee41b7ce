"""Support code for `read_metadata` and its readers. It is imported on first use."""
