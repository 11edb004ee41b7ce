"""Acquisition turns files into SIPs. `run` has its steps, in order."""
