"""Finds the files of a scan path that are new or changed, and have settled."""
