"""Groups VALID files into products, and follows each product through its life cycle."""
