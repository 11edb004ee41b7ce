"""What a notice says of a version: enough for processing to start from it."""

from dataprovider import clock
from dataprovider.formats.json import Json
from dataprovider.oais import file_tree, geometry, observed
from dataprovider.oais.content import locations_of

MOST_FILES = 1000


def names_of(chain: str, provider_id: str, sip_id: str | None) -> Json:
    urn = sip_id and sip_id.replace("URN:SIP", "URN:AIP", 1)
    version = (sip_id or "").rpartition(":V")[2]
    return {
        "chain": chain,
        "providerId": provider_id,
        "urn": urn,
        "version": int(version) if version.isdecimal() else None,
    }


def description_of(package: Json) -> Json:
    start, end = map(clock.iso, period) if (period := observed.period_of(package)) else (None, None)
    contents = file_tree.contents_of(package)
    return {
        "start": start,
        "end": end,
        "geometry": package.get("geometry"),
        "bbox": geometry.extent(package) if not any(geometry.faults(package)) else None,
        "fileCount": len(contents),
        "files": [_file(it["dataObject"]) for it in contents[:MOST_FILES]],
    }


def _file(own: Json) -> Json:
    urls = [it["url"] for it in locations_of(own)]
    facts = {
        "size": own.get("fileSize"),
        "algorithm": own.get("algorithm"),
        "checksum": own["checksum"],
    }
    return {
        "path": file_tree.path_of_object(own),
        "type": own["regardsDataType"],
        "url": urls[0],
        "urls": urls,
        **facts,
    }
