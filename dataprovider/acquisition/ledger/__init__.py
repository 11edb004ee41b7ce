"""The ledger remembers every file that a scan has found, and what became of it."""
