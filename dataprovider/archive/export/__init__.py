"""Gets files out of the archive: `get`, downloads, bags and STAC catalogues."""
