"""From a scan path to VALID files: scan, ledger, settling, validation and naming."""
