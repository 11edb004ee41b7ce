"""Chains, files and products in memory, for tests of the functions that decide."""

import json
from itertools import count
from pathlib import Path

from dataprovider.acquisition.ledger.entry import entries
from dataprovider.acquisition.products.product import products
from dataprovider.config import loading
from dataprovider.content.checksums import checksum_of

_ids = count(1)


def chain(count=1, **settings):
    """Its products have data in /in, and may have notes."""
    files = {
        "data": {"paths": ["/in"], "glob": "*.dat", "count": count},
        "notes": {"paths": ["/in"], "glob": "*.txt", "mandatory": False},
    }
    given = {"files": files, "product": {"plugin": "filename", "max_length": 1}} | settings
    return loading.parse(json.dumps({"chains": {"c": given}}), Path("/site/chains.yaml")).chain("c")


def entry(name, content="first", state="ACQUIRED", **fields):
    made = {
        "id": next(_ids),
        "chain": "c",
        "kind": "notes" if name.endswith(".txt") else "data",
        "root": "/in",
        "path": f"/in/{name}",
        "size": len(content),
        "mtime_ns": 1,
        "ctime_ns": 1,
        "seen_at": 0,
        "session": "s",
        "state": state,
        "checksum": checksum_of([content.encode()]),
        "data_type": "RAWDATA",
    }
    return entries.new(**made | fields)


def new(name, content="second", **fields):
    return entry(name, content, "VALID", **fields)


def product(**fields):
    return products.new(name="a", chain="c", session="s", run=1, **fields)
