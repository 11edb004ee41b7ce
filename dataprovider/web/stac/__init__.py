"""The STAC API, straight from the catalogue."""
