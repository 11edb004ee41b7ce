"""The STAC API, which answers directly from the catalogue."""
