"""The archive keeps AIPs: records and files in storages, and the catalogue that indexes them."""
