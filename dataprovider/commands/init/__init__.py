"""`init --from`: writes a chains.yaml that fits a folder. `propose.py` has the steps in order."""
