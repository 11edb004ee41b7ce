"""Validates and reads each new file, and gives it the name of its product."""
