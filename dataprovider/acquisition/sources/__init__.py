"""Where files come from: one small protocol, and a file for each kind of source."""
