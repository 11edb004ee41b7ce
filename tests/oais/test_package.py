from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dataprovider import SIP, DataType, IpType
from dataprovider.formats import json
from dataprovider.oais import geometry

text = st.text(min_size=1, max_size=12)
number = st.integers() | st.floats(allow_nan=False, allow_infinity=False)
anything = st.recursive(
    st.none() | st.booleans() | number | st.text(max_size=12),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(text, inner, max_size=3),
    max_leaves=5,
)
free = st.dictionaries(text, anything, max_size=3)
dates = st.datetimes(datetime(1900, 1, 1), datetime(2200, 1, 1)).map(
    lambda it: it.isoformat() + "Z"
)
# Among the unknown members are our own attribute names, which must not be taken for known ones.
unknown_names = text.map("x-{}".format) | st.sampled_from(
    ["ip_type", "file_size", "mime_type", "tag"]
)


def part(required=None, **optional):
    known = st.fixed_dictionaries(required or {}, optional=optional)
    return st.builds(dict.__or__, known, st.dictionaries(unknown_names, anything, max_size=2))


event = part({"date": dates, "comment": text}, type=text)
content = part(
    {
        "dataObject": part(
            {
                "regardsDataType": st.sampled_from([it.value for it in DataType]),
                "filename": st.from_regex(r"\w[\w .]{0,8}", fullmatch=True),
                "checksum": text,
                "locations": st.lists(
                    part({"url": text}, storage=st.none() | text), min_size=1, max_size=2
                ),
            },
            algorithm=st.sampled_from(["MD5", "sha256", "SHA-512"]),
            fileSize=st.none() | st.integers(0, 2**62),
        ),
        "representationInformation": part(
            {"syntax": part({"mimeType": text}, name=text, width=number, height=number)},
            semantic=part(description=text),
            environmentDescription=part(softwareEnvironment=free, hardwareEnvironment=free),
        ),
    }
)
pdi = part(
    contextInformation=st.none() | part(tags=st.none() | st.lists(text, max_size=3)),
    referenceInformation=free,
    provenanceInformation=part(history=st.lists(event, max_size=2), facility=text, additional=free),
    fixityInformation=free,
    accessRightInformation=part(licence=text, publicReleaseDate=dates),
)
sips = part(
    {"id": text.filter(str.strip), "ipType": st.sampled_from([it.value for it in IpType])},
    type=st.just("Feature"),
    geometry=st.none()
    | part({"type": st.just("Point"), "coordinates": st.just([1, 2.5])}, crs=text),
    bbox=st.just([0, 0.0, 1, 1]),
    crs=text,
    history=st.lists(event, max_size=2),
    properties=part(
        contentInformations=st.lists(content, max_size=2),
        pdi=pdi,
        descriptiveInformation=st.none() | free,
        miscInformation=free,
    ),
)


@given(sips)
def test_any_valid_sip_survives_parsing_and_writing(document):
    written = json.dumps(SIP.from_json(json.parse(json.dumps(document), "a SIP")).to_json())
    assert json.canonical(json.loads(written)) == json.canonical(document)


def test_what_a_plugin_changes_in_place_is_written():
    sip = SIP.from_json({"id": "a", "ipType": "data"})
    sip.properties.pdi.provenance_information.facility = "here"
    sip.describe(when=datetime(2020, 1, 2, tzinfo=UTC)).tag("x", "x")
    assert json.loads(json.dumps(sip.to_json()))["properties"] == {
        "pdi": {
            "contextInformation": {"tags": ["x"]},
            "provenanceInformation": {"facility": "here"},
        },
        "descriptiveInformation": {"when": "2020-01-02T00:00:00Z"},
    }


@pytest.mark.parametrize(
    ("feature", "said"),
    [
        ({"geometry": {"type": "Point", "coordinates": [0, 91]}}, "latitude 91"),
        ({"geometry": {"type": "Point", "coordinates": [True, "1"]}}, "a position is"),
        ({"geometry": {"type": "LineString", "coordinates": [[0, 0]]}}, "at least two"),
        ({"geometry": {"type": "MultiPolygon", "coordinates": [[[]]]}}, "at least four"),
        ({"geometry": {"type": "Poligon"}}, "Did you mean Polygon?"),
        ({"geometry": {"type": "GeometryCollection", "geometries": [5]}}, "must be a GeoJSON"),
        ({"bbox": [0, 5, 1, 4]}, "south is above"),
    ],
)
def test_a_faulty_geometry_is_named(feature, said):
    ((_, fault),) = geometry.faults(feature)
    assert said in fault


def test_only_wgs84_has_a_range():
    point = {"type": "Point", "coordinates": [350, 10]}
    assert list(geometry.faults({"geometry": point, "crs": "MARS_49900"})) == []
    assert list(geometry.faults({"geometry": point | {"crs": "ASTRO"}})) == []
    assert list(geometry.faults({"geometry": point | {"crs": "EPSG:4326"}}))
