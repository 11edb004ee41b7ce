"""Looks after the stored copies: `verify`, the routine audit, `replicate` and `retire`."""
