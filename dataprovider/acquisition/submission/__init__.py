"""Makes the SIPs of complete products, sends them, and applies the ingest's responses."""
