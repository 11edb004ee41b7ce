"""Looks after what is stored: `verify`, the routine audit, `replicate` and `retire`."""
