"""Tracks the times that a chain's archived products cover, and the gaps in the expected times."""
