"""Puts the parts together: a one-off run, and the long-running service."""
