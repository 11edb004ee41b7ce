"""What a package says of its product, less all that differs between a SIP and its AIP."""

import hashlib
from typing import Any

from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.oais import file_tree, geometry


def digest_of_description(package: Json) -> str:
    """Stored records hold it. A change of recipe costs at most a needless version."""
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
            properties.get(it) or {} for it in ("descriptiveInformation", "miscInformation")
        ],
    }
    digest = hashlib.sha256(json.canonical(said))
    for file in sorted(map(_of_file, file_tree.contents_of(package))):
        digest.update(file)
    return digest.hexdigest()[:32]


def _of_file(entry: Json) -> bytes:
    own, about = entry["dataObject"], entry["representationInformation"]
    syntax = about["syntax"] | {"width": None, "height": None}  # the ingest may have added these
    kind = own["regardsDataType"].strip().upper()
    said = [file_tree.path_of_object(own), own["checksum"].lower(), kind]
    return hashlib.sha256(
        json.canonical([said, _without_blanks(about | {"syntax": syntax})])
    ).digest()


def _without_blanks(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    inner = ((key, _without_blanks(it)) for key, it in value.items())
    return {key: it for key, it in inner if it not in (None, [], {})}
