"""Reading what people write: text encodings, JSON, YAML and XML, within limits."""
