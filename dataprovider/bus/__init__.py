"""Carries requests and responses, through a table in the database and an optional broker."""
