"""The two messages, the table that they wait in, and the link to a broker."""
