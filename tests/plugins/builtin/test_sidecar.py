"""Values and places from sidecars as missions write them."""

import pytest

from tests.support.sips import described

pytestmark = pytest.mark.slow

HEADER = """<r xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
  <p name="a/b.c">1</p><p name="orbit">12</p><band><id>2</id><gain>0.5</gain></band><band><id>3</id></band>
  <stop xsi:nil="true"/><date>2024-06-01</date><hour>23:30:00</hour>
  <w unit="deg">170</w><s>-5</s><e>190</e><n>5</n><ring srsDimension="2">80 0 80 90 80 180 80 270</ring>
</r>"""
CORNERS = [{"latitude": y, "longitude": x} for y, x in ("sw", "se", "ne", "nw")]


def described_by(home, status=0, **options):
    home.configure(sip={"plugin": "sidecar"} | options)
    home.deliver("a.xml", HEADER)
    report = home.run(status=status)
    return report["failures"][0]["error"] if status else home.aips()[0]


def test_selected_joined_and_absent_values(home):
    values = {
        "orbit": {"path": "p[@name='orbit']", "type": "int"},
        "odd": 'p[@name="a/b.c"]',
        "gain": "band[id=2]/gain",
        "stop": {"path": "stop", "optional": True},
        "datetime": {"path": ["date", "hour"], "join": "T", "timezone": "America/Lima"},
        "day": {"path": ["date", "hour"], "type": "day"},
    }
    assert described(described_by(home, values=values)) == {
        "orbit": 12,
        "odd": "1",
        "gain": "0.5",
        "datetime": "2024-06-02T04:30:00Z",
        "day": "2024-06-01",
    }


@pytest.mark.parametrize(
    ("geometry", "box"),
    [
        ({"west": "w", "south": "s", "east": "e", "north": "n"}, [170, -5, -170, 5]),
        (CORNERS, [170, -5, -170, 5]),
        (CORNERS[1], [-170, -5, -170, -5]),
        ("ring", [-180, 80, 180, 90]),
    ],
)
def test_a_geometry_is_right_across_the_antimeridian_and_at_a_pole(home, geometry, box):
    aip = described_by(home, geometry=geometry)
    assert aip["bbox"] == box
    assert "stop" not in described(aip)


def test_a_place_that_is_none_is_refused(home):
    swapped = {"latitude": "w", "longitude": "s"}
    assert "latitude 170, longitude -5 is not on the Earth" in described_by(
        home, 1, geometry=swapped
    )


def test_a_binary_file_points_to_read_metadata(home):
    home.configure(sip={"plugin": "sidecar", "file": "data"})
    home.deliver("a.nc", b"CDF\1\0\0\0\0\xff")
    assert "use `sip: read_metadata`" in home.run(status=1)["failures"][0]["error"]


@pytest.mark.parametrize("name", ["a.json", "a.yaml"])
def test_a_number_that_is_wanted_as_text_keeps_its_digits(home, name):
    home.configure(
        sip={"plugin": "sidecar", "values": {"v": {"path": "v", "type": "text"}, "n": "v"}}
    )
    home.deliver(name, '{"v": 1.10}')
    home.run()
    assert described(home.aips()[0]) == {"v": "1.10", "n": 1.1}


def test_xml_loses_no_text_in_silence(home):
    home.configure(sip="sidecar")
    external = '<!DOCTYPE h SYSTEM "h.dtd">'
    home.deliver("mixed.xml", "<h><site>one <b>two</b> three</site></h>")
    home.deliver("entity.xml", f'{external}<h><site n="S&egrave;te">a</site></h>')
    home.deliver(
        "plain.xml", f'{external}<h n="&amp;&#233;"><!-- &a; --><b><![CDATA[&c;]]></b></h>'
    )
    (failure,) = home.run(status=1)["failures"]
    assert "entity.xml: not valid XML: undefined entity &egrave;" in failure["error"]
    assert {it["providerId"]: described(it) for it in home.aips()} == {
        "mixed.xml": {"site": {"b": "two", "#text": "one three"}},
        "plain.xml": {"@n": "&é", "b": "&c;"},
    }


def test_a_ring_that_lacks_its_last_longitude_is_refused_by_name(home):
    home.configure(sip={"plugin": "sidecar", "geometry": "ring"})
    home.deliver("a.xml", "<r><ring>1 2 3 4 5</ring></r>")
    (failure,) = home.run(status=1)["failures"]
    assert "nor pairs of latitude and longitude" in failure["error"]


def test_a_path_that_meets_repeated_elements_says_how_to_choose(home):
    home.deliver("a.xml", '<a><band id="red"><at>1</at></band><band id="nir"><at>2</at></band></a>')
    home.configure(sip={"plugin": "sidecar", "values": {"at": "band.at"}})
    (failure,) = home.run(status=1)["failures"]
    assert (
        "band is there 2 times. Choose one, as with band.0 or band[@id='red']" in failure["error"]
    )
    home.configure(
        sip={"plugin": "sidecar", "values": {"at": "band[@id='red'].at", "also": "band.0.at"}}
    )
    assert home.json("restart-errors")[0]["ingested"] == 1
