"""A time is right, or is absent with a reason."""

import base64
import struct

import numpy
import pytest

from tests.support import formats, science
from tests.support.observations import ANYTHING, archived, notes, when
from tests.support.science import grid, netcdf, swath

pytestmark = pytest.mark.slow

DAY_1, DAY_3 = "2020-01-02T00:00:00Z", "2020-01-04T00:00:00Z"


def test_strays_fills_units_and_offsets(home):
    home.configure(ANYTHING)
    incoming, hours = home / "incoming", list(1 + numpy.arange(49) / 24)
    claimed = {"time_coverage_start": DAY_1, "time_coverage_end": DAY_3}
    netcdf(incoming / "stray", grid(time=[-18_000, *hours, 9000]), **claimed)
    netcdf(incoming / "stale", grid(time=[*hours, *(it + 100 for it in hours)]), **claimed)
    netcdf(incoming / "invalid", grid(time=[1, 2, 3, -999], valid_min=0.0))
    netcdf(incoming / "outgrown", grid(time=[1, 2, 3], valid_range=[0.0, 1.5]))
    netcdf(
        incoming / "months", grid(time=[1.5, 2.5], units="months since 2020-01-01", calendar="360")
    )
    netcdf(incoming / "written", {"date": (("date",), [20200102, 20200103], {})})
    offsets = {"sst_dtime": (("y", "x"), [[0, 30], [60, 2880]], {"units": "minutes"})}
    netcdf(incoming / "pixels", grid(time=[1]) | offsets)
    fill = base64.b64encode(struct.pack("<d", 9999)).decode()
    science.zarr_store(incoming / "zarr", grid(time=[1.0, 3.0, 9999.0], _FillValue=fill), 3)
    science.fits_file(incoming / "days", {"DATE-OBS": DAY_1, "TIMEUNIT": "d", "TELAPSE": 2})
    zoned = {"DATE-OBS": "2020-01-02T02:00:00+02:00", "DATE-END": "2020-01-04T00:00:00(UTC)"}
    science.fits_file(incoming / "zoned", zoned)
    science.fits_file(incoming / "odd", {"DATE-OBS": DAY_1, "TIMEUNIT": "orbit", "TELAPSE": 2})
    found = archived(home)
    for name in ("stray", "invalid", "outgrown", "written", "pixels", "zarr", "days", "zoned"):
        assert when(found[name]) == (DAY_1, DAY_3), name
    assert "are not used" in notes(found["stray"])
    assert when(found["stale"]) == (DAY_1, "2020-04-13T00:00:00Z")
    assert when(found["months"]) == ("2020-02-01T00:00:00Z", "2020-04-01T00:00:00Z")
    assert (when(found["odd"]), '"orbit" is not known' in notes(found["odd"])) == (DAY_1, True)


def test_a_valid_range_cuts_placeholders_and_no_real_positions(home):
    home.configure(ANYTHING)
    for name, longitudes in (("west", [-60, -40, -20, 0, 20]), ("marked", [10, 12, 14, 16, -99])):
        variables = swath(*numpy.meshgrid(longitudes, [30, 32, 34]))
        variables["lon"] = (*variables["lon"][:2], science.EAST | {"valid_range": [0.0, 360.0]})
        netcdf(home / "incoming" / name, variables)
    found = archived(home)
    assert found["west"]["bbox"][::2] == [-60, 20]
    assert found["marked"]["bbox"][::2] == [10, 16]


def test_an_end_is_not_in_the_next_period_and_a_sliver_closes_no_gap(site):
    site.configure(ANYTHING, expect={"every": "1d", "until": "2020-01-04"})
    edges = {"edges": (("time", "two"), [[-0.001, 1]], {})}
    netcdf(site / "incoming/first", grid(time=[0.5], bounds="edges") | edges)
    netcdf(site / "incoming/daily", grid(time=[40, 41]))
    netcdf(site / "incoming/third", grid(time=[1.999, 2.5, 3.001]))
    science.fits_file(site / "incoming/moment", {"DATE-OBS": "2021-05-06T07:08:09.123456"})
    site.run()
    gaps = [(gap["start"][:10], gap["end"][:10]) for gap in site.json("gaps")]
    assert gaps == [("2020-01-02", "2020-01-03"), ("2020-01-04", "2020-01-05")]
    assert site.versions("--observed", "2020-01-01") == [("first", 1)]
    assert site.versions("--observed", "2020-01-02") == [("third", 1)]
    assert site.versions("--observed", "2020-02-11") == [("daily", 1)]
    web = site.web("web")
    for item in web.get("/stac/search").json()["features"]:
        found = web.get("/stac/search", params={"datetime": item["properties"]["datetime"]})
        assert found.json()["features"] == [item]


def test_a_product_with_no_time_is_counted_with_the_reason(site):
    site.configure(
        ANYTHING, sip=[{"plugin": "read_metadata", "allow_unknown": True}, "date_in_name"]
    )
    site.deliver("own.h5", formats.hdf5({"/": {"taken": "at dawn"}}, {"values": [1, 2]}))
    site.deliver("rain_01-02-2024.csv")
    site.deliver("rain_2024-02-01.csv")
    netcdf(site / "incoming/made_20240601.nc", grid())
    report = site.run()
    reasons = {it["product"]: it["reason"] for it in report["firstUndated"]}
    assert (report["ingested"], report["undated"]) == (4, 2)
    assert "it is HDF5" in reasons["own.h5"]
    assert "01-02-2024 can be read as two dates" in reasons["rain_01-02-2024.csv"]
    assert sorted(site.products("--undated")) == [it for it, _ in site.versions("--undated")]
    found = {aip["providerId"]: aip for aip in site.aips()}
    assert when(found["made_20240601.nc"]) == "2020-01-01T00:00:00Z"
    assert "2024-02-01 in its name is read as 2024-02-01" in notes(found["rain_2024-02-01.csv"])
    assert "it is HDF5" in site.cli("status").out
    assert "it is HDF5" in site.web("web").get("/ui/chains/inbox?undated=1").text
    site.cli("edit", "own.h5", "--set", "datetime=2020-01-01")
    site.run()
    assert site.json("status")[0]["undated"] == 1


def test_a_reader_may_return_numpys_numbers_and_a_station_may_be_fixed(home):
    home.plugin("""
        import numpy
        from dataprovider import Observation, Plugin, hookimpl

        class Buoy(Plugin, name="buoy"):
            @hookimpl
            def read_observation(self, file):
                point = {"type": "Point", "coordinates": (numpy.float32(1.5), numpy.int64(2))}
                time = numpy.datetime64("2020-01-02T00:00:00", "ns")
                return Observation(start=time, end=time, geometry=point)
    """)
    patterns = {"plugin": "name_metadata", "regex": [r"^x(?P<a>.)", r"^(?P<b>b)"]}
    home.configure(ANYTHING, sip=["read_metadata", patterns])
    home.deliver("buoy")
    buoy = archived(home)["buoy"]
    assert (when(buoy), buoy["bbox"]) == (DAY_1, [1.5, 2, 1.5, 2])
    assert buoy["properties"]["descriptiveInformation"]["b"] == "b"
    station = {"plugin": "describe", "geometry": {"longitude": 350, "latitude": 45}}
    home.configure(ANYTHING, sip=station)
    home.deliver("mast")
    assert archived(home)["mast"]["bbox"] == [-10, 45, -10, 45]
