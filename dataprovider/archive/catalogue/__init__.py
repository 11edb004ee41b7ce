"""The database's index of the records in the storages, and the searches that it answers."""
