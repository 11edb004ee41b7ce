"""Turns a REGARDS export of acquisition chains into a chains.yaml."""
