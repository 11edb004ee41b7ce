"""Tells webhooks and people what has happened. A notice is committed with its cause."""
