"""Compares two packages, such as a request that waits for a decision and the latest version."""

from typing import NamedTuple

from sqlalchemy import select

from dataprovider.archive.catalogue import catalogue
from dataprovider.bus.mailbox import messages
from dataprovider.db.database import Database
from dataprovider.errors import NotFound
from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.ingest.request import requests, requests_with_bodies
from dataprovider.names import size_text
from dataprovider.oais import file_tree, geometry, observed


class Difference(NamedTuple):
    what: str
    before: str | None
    after: str | None


def of(db: Database, request_id: str) -> tuple[int, list[Difference]] | None:
    """Returns the number of the latest version, and how the request differs from it.

    Returns None if the request's body or that version cannot be found, or if the request has only a
    `ref` to its SIP.
    """
    query = select(messages.c.body).select_from(requests_with_bodies)
    sip = json.loads(db.scalar(query.where(requests.c.request_id == request_id)) or b"{}").get(
        "sip"
    )
    try:
        latest = catalogue.find(db, sip["id"]) if sip and not sip.get("ref") else None
    except NotFound:
        latest = None
    if latest is None:
        return None
    return latest.version, between(latest.aip, sip)


def between(older: Json, newer: Json, with_files: bool = True) -> list[Difference]:
    before, after = _facts(older), _facts(newer)
    keys = (key for key in before | after if with_files or key[0] != "file")
    pairs = ((key[1], before.get(key), after.get(key)) for key in keys)
    return [Difference(what, old, new) for what, old, new in pairs if old != new]


def _facts(package: Json) -> dict[tuple[str, str], str]:
    """Returns the files, values and footprint of a SIP or an AIP as text, by kind and name."""
    found = {}
    for entry in file_tree.contents_of(package):
        data_object = entry["dataObject"]
        size = (
            "" if data_object.get("fileSize") is None else f"{size_text(data_object['fileSize'])}, "
        )
        found["file", file_tree.path_of_object(data_object)] = (
            f"{size}checksum {data_object['checksum'].lower()[:12]}"
        )
    for key, value in observed.values_of(package).items():
        found["value", key] = value if isinstance(value, str) else json.dumps(value).decode()
    if box := geometry.extent(package):
        found["place", "Footprint"] = ", ".join(f"{side:g}" for side in box)
    return found
