"""What REGARDS cannot hold. It may drop the whole batch of such a request, and answer none."""

import re
from collections.abc import Iterator

from dataprovider.content.checksums import algorithm_named
from dataprovider.errors import Problem
from dataprovider.formats import json
from dataprovider.oais import file_tree

_LONGEST_ID = 128
_URL = re.compile(r"[A-Za-z1-9]+:/[\w+&@#/%'?=~|!:,.;-]*[\w+&@#/%'=~|-]", re.ASCII)
_NUL = re.compile(rb"(?<!\\)(?:\\\\)*\\u0000")


def require_within(sip: json.Json) -> None:
    for fault in _faults(sip):
        raise Problem(f"REGARDS cannot hold it, so it is not sent: {fault}")


def _faults(sip: json.Json) -> Iterator[str]:
    if (length := len(sip["id"])) > _LONGEST_ID:
        yield (
            f"its provider id has {length} characters, and the limit is {_LONGEST_ID}. Give it a "
            "shorter name with `product`"
        )
    if _NUL.search(json.dumps(sip)):
        yield "a value of its SIP has the character NUL"
    objects = [entry["dataObject"] for entry in file_tree.contents_of(sip)]
    for it in (*objects, *([sip["ref"]] if sip.get("ref") else [])):
        if algorithm_named(algorithm := it.get("algorithm") or "MD5") != "MD5":
            yield f"{it.get('filename', '`ref`')} has a {algorithm} checksum, and it takes only MD5"
        for location in json.items(it, "locations"):
            if not _URL.fullmatch(location["url"]):
                yield (
                    f"{location['url']} is no URL to it. It takes only ASCII letters, digits and "
                    "-+&@#/%'=~_|, and ?!:,.; except at the end"
                )
