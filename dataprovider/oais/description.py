"""Computes a digest of the description that a package gives of its product.

The digest leaves out everything that differs between a SIP and its AIP, such as the history and the
locations of the files.
"""

import hashlib
from typing import Any

from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.oais import file_tree, geometry


def digest_of_description(package: Json) -> str:
    """Returns a digest of the package's id, type, place, descriptive values and files.

    Stored records hold this digest. If the way of computing it changes, the worst result is a
    needless new version.
    """
    properties = package.get("properties") or {}
    pdi = properties.get("pdi") or {}
    provenance = (pdi.get("provenanceInformation") or {}) | {"history": None}
    shape = package.get("geometry")
    said = {
        "id": package.get("providerId") or package["id"],
        "ipType": str(package["ipType"]).upper(),
        "geometry": shape and shape | {"type": geometry.type_of(shape)},
        "place": [package.get("bbox"), package.get("crs")],
        "pdi": _without_blanks(pdi | {"provenanceInformation": provenance}),
        "values": [
            properties.get(key) or {} for key in ("descriptiveInformation", "miscInformation")
        ],
    }
    digest = hashlib.sha256(json.canonical(said))
    for file in sorted(map(_of_file, file_tree.contents_of(package))):
        digest.update(file)
    return digest.hexdigest()[:32]


def _of_file(entry: Json) -> bytes:
    """Returns the digest of one entry of `contentInformations`."""
    own, about = entry["dataObject"], entry["representationInformation"]
    # The dimensions are left out, because the ingest may have added them.
    syntax = about["syntax"] | {"width": None, "height": None}
    kind = own["regardsDataType"].strip().upper()
    said = [file_tree.path_of_object(own), own["checksum"].lower(), kind]
    return hashlib.sha256(
        json.canonical([said, _without_blanks(about | {"syntax": syntax})])
    ).digest()


def _without_blanks(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    inner = ((key, _without_blanks(member)) for key, member in value.items())
    return {key: member for key, member in inner if member not in (None, [], {})}
