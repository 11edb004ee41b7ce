"""Describes an archived version in a notice, fully enough for a receiver to start processing."""

from dataprovider import clock
from dataprovider.formats.json import Json
from dataprovider.oais import file_tree, geometry, observed
from dataprovider.oais.content import locations_of

MOST_FILES = 1000


def names_of(chain: str, provider_id: str, sip_id: str | None) -> Json:
    """Returns the members that identify a version. With no SIP id, its URN and number are None."""
    urn = sip_id and sip_id.replace("URN:SIP", "URN:AIP", 1)
    version = (sip_id or "").rpartition(":V")[2]
    return {
        "chain": chain,
        "providerId": provider_id,
        "urn": urn,
        "version": int(version) if version.isdecimal() else None,
    }


def description_of(package: Json) -> Json:
    """Returns the period, the place and the first `MOST_FILES` files of a SIP or an AIP."""
    start, end = map(clock.iso, period) if (period := observed.period_of(package)) else (None, None)
    contents = file_tree.contents_of(package)
    return {
        "start": start,
        "end": end,
        "geometry": package.get("geometry"),
        "bbox": geometry.extent(package) if not any(geometry.faults(package)) else None,
        "fileCount": len(contents),
        "files": [_file(entry["dataObject"]) for entry in contents[:MOST_FILES]],
    }


def _file(data_object: Json) -> Json:
    urls = [location["url"] for location in locations_of(data_object)]
    facts = {
        "size": data_object.get("fileSize"),
        "algorithm": data_object.get("algorithm"),
        "checksum": data_object["checksum"],
    }
    return {
        "path": file_tree.path_of_object(data_object),
        "type": data_object["regardsDataType"],
        "url": urls[0],
        "urls": urls,
        **facts,
    }
