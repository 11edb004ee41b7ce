"""From VALID files to products: assembly, membership and life cycle."""
