"""The dashboard: its HTML pages, and the routes behind their buttons."""
