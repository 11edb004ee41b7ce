"""The REST API: REGARDS' routes and ours."""
