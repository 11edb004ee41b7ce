"""chains.yaml: its models, its loading and its errors."""
