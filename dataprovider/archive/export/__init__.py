"""Exports of the archive in the formats of other tools."""
