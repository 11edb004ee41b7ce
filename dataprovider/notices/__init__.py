"""Notices: written with what causes them, and delivered to webhooks and to people."""
