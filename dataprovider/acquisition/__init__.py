"""Acquisition turns files into SIPs: scan, read, assemble, generate, hear back, post-process."""
