"""The catalogue, for readers and the public. With more parts, it is the operators' Archive."""
