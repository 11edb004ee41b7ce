"""Acquisition turns files into SIPs. Start reading at `steps`, which has the steps in order."""
