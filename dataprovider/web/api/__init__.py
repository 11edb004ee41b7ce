"""The REST API: the routes that REGARDS has, and our additions to them."""
