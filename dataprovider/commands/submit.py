"""`submit`: turns a collection of SIPs into requests, for the command line and for HTTP."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

from dataprovider import batches
from dataprovider.config.users import Role
from dataprovider.formats import json
from dataprovider.formats.collection import FeatureCollection
from dataprovider.formats.text import LARGEST_DOCUMENT
from dataprovider.ingest import intake
from dataprovider.ingest.request import Request
from dataprovider.ingest.request_states import RequestState
from dataprovider.service import activity
from dataprovider.service.callers import Caller
from dataprovider.service.site import Site


def submit(
    site: Site, caller: Caller, collection: FeatureCollection, trusted: bool
) -> Iterator[list[Request]]:
    """Makes a request of each feature. Yields them a batch at a time, GRANTED or DENIED.

    `trusted` is for the operator's own SIPs, which may name files anywhere on the disk.
    """
    caller.require(Role.OPERATOR)
    site.require_ingest()
    with activity.under_way(site.db, caller.name, "submit", _described(collection)) as result:
        for batch in _batches(site, collection, trusted):
            result.count += sum(request.state != RequestState.DENIED for request in batch)
            yield batch


def _described(collection: FeatureCollection) -> str:
    owner, session = (
        str(json.member(collection.members, "metadata", key))[:200]
        for key in ("sessionOwner", "session")
    )
    return f"{collection.name}, for {owner}, session {session}"


def _batches(site: Site, collection: FeatureCollection, trusted: bool) -> Iterator[list[Request]]:
    metadata, crs = collection.members.get("metadata"), collection.members.get("crs")
    sips = (
        json.dumps({"crs": crs} | feature if crs and isinstance(feature, dict) else feature)
        for feature in collection
    )
    while batch := batches.within_bytes(islice(sips, batches.MOST_ITEMS), len, LARGEST_DOCUMENT):
        job, stop = partial(_submit, metadata, batch, trusted), batches.current_stop()
        is_risky = site.config.ingest.has_risky_steps
        yield site.workers.run(job, "submit", None, stop) if is_risky else job(site, stop)


def _submit(
    metadata: object, sips: list[bytes], trusted: bool, site: Site, stop: batches.Stop
) -> list[Request]:
    return intake.submit(site.db, site.config, metadata, sips, trusted)
