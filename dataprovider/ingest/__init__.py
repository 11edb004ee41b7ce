"""Ingest turns SIPs into archived AIPs, and looks after the archive."""
