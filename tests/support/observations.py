"""A chain that takes any file or folder, and what its AIPs say of time and place."""

import shapely

from tests.support.sips import described

ANYTHING = {
    "files": {
        "file": {"paths": "incoming", "recursive": False, "mandatory": False},
        "folder": {"paths": "incoming", "folders": "*", "mandatory": False},
    },
    "product": "filename",
    "sip": "read_metadata",
}


def archived(home):
    home.run()
    found = {aip["providerId"]: aip for aip in home.aips()}
    assert all(shape(aip).is_valid for aip in found.values() if aip["geometry"])
    return found


def shape(aip):
    return shapely.geometry.shape(aip["geometry"])


def holds(aip, *points):
    return [shape(aip).intersects(shapely.Point(it)) for it in points]


def when(aip):
    values = described(aip)
    return values.get("datetime") or (values.get("start_datetime"), values.get("end_datetime"))


def notes(aip):
    history = aip["properties"]["pdi"]["provenanceInformation"]["history"]
    return " ".join(it["comment"] for it in history if it["type"] == "METADATA_EXTRACTION")


def mime_type(aip):
    (entry,) = aip["properties"]["contentInformations"]
    return entry["representationInformation"]["syntax"]["mimeType"]


def errors(home, **options):
    return {it["subject"]: it["error"] for it in home.run(status=1, **options)["failures"]}
