"""Acknowledges, deletes or moves source files, once their product is archived."""
