"""The OAIS documents, as REGARDS writes them."""
