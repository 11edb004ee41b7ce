"""What `read_metadata` and its readers work with. It is imported on first use."""
