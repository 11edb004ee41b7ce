"""SIP collections, from the command line or over HTTP."""

from collections.abc import Iterator
from itertools import islice

from dataprovider import batches
from dataprovider.formats import json
from dataprovider.formats.collection import FeatureCollection
from dataprovider.formats.text import LARGEST_DOCUMENT
from dataprovider.ingest import intake
from dataprovider.ingest.request import Request
from dataprovider.service.site import Site


def submit(site: Site, collection: FeatureCollection, trusted: bool) -> Iterator[list[Request]]:
    """Makes a request of each feature. Yields them a batch at a time, GRANTED or DENIED."""
    site.require_ingest()
    metadata, crs = collection.members.get("metadata"), collection.members.get("crs")
    sips = (
        json.dumps({"crs": crs} | it if crs and isinstance(it, dict) else it) for it in collection
    )
    while batch := batches.within_bytes(islice(sips, batches.MOST_ITEMS), len, LARGEST_DOCUMENT):
        yield intake.submit(site.db, site.config, metadata, batch, trusted)
