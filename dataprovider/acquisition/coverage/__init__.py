"""Which times a chain's archived products are of, and which expected ones have none."""
