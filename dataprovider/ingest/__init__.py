"""Ingest turns SIPs into AIPs: requests, checks, versioning and deposits."""
