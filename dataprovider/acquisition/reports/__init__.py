"""Status, lists, explanations and the dry run. These only read."""
