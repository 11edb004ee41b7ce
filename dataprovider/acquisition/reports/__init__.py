"""Reports for operators: status, lists, explanations and the dry run. They record nothing."""
