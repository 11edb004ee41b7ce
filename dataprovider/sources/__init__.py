"""Where files come from: the local disk or a server, behind one interface."""
