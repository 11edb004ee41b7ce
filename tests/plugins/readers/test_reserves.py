"""The reserve readers give a time and a place, and change nothing where another reader has."""

import gzip
import sys
from functools import partial

import hatanaka
import pytest

from tests.support import formats, science
from tests.support.observations import ANYTHING, archived, errors, notes, when

pytestmark = pytest.mark.slow

SIX = "2024-06-01T06:00:00Z"
OF_THE_STATION = (SIX, "2024-06-01T06:01:00Z"), [0, 45, 0, 45]
OF_THE_CLOUD = (SIX, "2024-06-01T06:00:10Z"), [3, 45.153, 3.013, 45.162]
EXPECTED = {
    "grib": (formats.grib, (SIX, "2024-06-01T18:00:00Z"), [0, 0, 30, 60]),
    "bufr": (formats.bufr, ("2024-06-01T23:50:00Z", "2024-06-02T00:10:00Z"), [5, 45, 7, 46]),
    "odim": (formats.odim, (SIX, "2024-06-01T06:02:30Z"), [5.5, 45.5, 5.5, 45.5]),
    "gpm": (formats.gpm, ("2024-06-01T06:00:01Z", "2024-06-01T06:00:09Z"), None),
    "eos5": (
        formats.hdf_eos5,
        ("2024-06-01T00:00:00Z", "2024-06-01T23:00:00Z"),
        [10.5, 40, 20, 50],
    ),
    "eos4": (formats.hdf_eos4, (SIX, "2024-06-01T06:05:00Z"), [10.5, 40, 20, 50]),
    "rinex": (formats.rinex, *OF_THE_STATION),
    "crx.gz": (lambda: gzip.compress(hatanaka.rnx2crx(formats.rinex())), *OF_THE_STATION),
    "test1530.24d.Z": (
        lambda: hatanaka.compress(formats.rinex(), compression="Z"),
        *OF_THE_STATION,
    ),
    "moving": (partial(formats.rinex, (0, 0, 0)), OF_THE_STATION[0], None),
    "mseed2": (partial(formats.miniseed, 2), (SIX, "2024-06-01T06:10:00Z"), None),
    "mseed3": (partial(formats.miniseed, 3), (SIX, "2024-06-01T06:10:00Z"), None),
    "las": (formats.las, *OF_THE_CLOUD),
    "laz": (partial(formats.las, compressed=True), *OF_THE_CLOUD),
    "weeks": (partial(formats.las, is_in_weeks=True), (None, None), OF_THE_CLOUD[1]),
    "jpeg": (formats.jpeg, SIX, [-20.25, -10.5, -20.25, -10.5]),
    "zoneless": (partial(formats.jpeg, None), (None, None), [-20.25, -10.5, -20.25, -10.5]),
    "iso": (formats.iso19139, ("2001-01-01", "2002-12-31"), [1, 2, 3, 4]),
    "stac": (formats.stac_item, SIX, [1, 2, 3, 4]),
}


def test_each_format_gives_its_time_and_place_and_a_cut_file_fails_alone(home):
    home.configure(ANYTHING)
    for name, (make, *_) in EXPECTED.items():
        home.deliver(name, make())
    cut = ("grib", "bufr", "odim", "eos4", "rinex", "mseed3", "las", "jpeg", "iso", "stac")
    for name in cut:
        content = (home / "incoming" / name).read_bytes()
        home.deliver(f"cut {name}", content[: len(content) * 3 // 7])
    failures = errors(home)
    assert sorted(failures) == sorted(f"cut {name}" for name in cut)
    assert [text for text in failures.values() if "damaged" not in text] == []
    found = archived(home)
    for name, (_, period, box) in EXPECTED.items():
        assert when(found[name]) == period, name
        assert found[name].get("bbox") == (box and pytest.approx(box, abs=0.001)), name
    assert "NetCDF" not in notes(found["odim"])
    assert "no time zone" in notes(found["zoneless"])


def without_eccodes():
    sys.modules["eccodes"] = None


def test_a_side_file_neither_fails_a_product_nor_changes_its_time(home):
    later = {"plugin": "name_metadata", "regex": r"(?P<datetime>\d{4})", "optional": True}
    home.configure(ANYTHING, sip=["read_metadata", later])
    for product in ("timed", "untimed", "of 1999"):
        home.deliver(f"{product}/record.xml", formats.iso19139())
        home.deliver(f"{product}/cut.jpg", formats.jpeg()[:40])
        home.deliver(f"{product}/forecast", formats.grib())
        science.geotiff(home / f"incoming/{product}/map.tif", "EPSG:4326", (10, 40, 12, 41))
    science.netcdf(home / "incoming/timed/values.nc", science.grid())
    home.deliver("alone", formats.grib())
    assert 'extra "meteo"' in errors(home, prepare=without_eccodes)["alone"]
    found = {aip["providerId"]: aip for aip in home.aips()}
    assert when(found["timed"]) == "2020-01-01T00:00:00Z"
    assert when(found["untimed"]) == ("2001-01-01", "2002-12-31")
    assert "cut.jpg is a damaged JPEG" in notes(found["untimed"])
    assert {tuple(aip["bbox"]) for aip in found.values()} == {(10, 40, 12, 41)}
    assert [aip["providerId"] for aip in home.aips("--observed", "1999")] == ["of 1999"]
    assert [aip["providerId"] for aip in home.aips("--observed", "2001")] == ["untimed"]


def test_data_counts_before_a_record_and_a_record_before_a_photograph(home):
    home.configure(ANYTHING)
    for product in ("data", "record"):
        home.deliver(f"{product}/a.jpg", formats.jpeg("+08:00"))
        home.deliver(f"{product}/b.xml", formats.iso19139())
    home.deliver("data/c", formats.miniseed(3))
    found = archived(home)
    assert (when(found["data"])[0], found["data"]["bbox"]) == (SIX, [1, 2, 3, 4])
    assert when(found["record"])[0] == "2001-01-01"
