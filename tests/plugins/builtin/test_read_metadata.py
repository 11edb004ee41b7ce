"""`read_metadata` finds when and where a product was observed, and invents nothing."""

import gzip
import os
import random
import shutil
import sys
import tarfile
import zipfile

import numpy
import pytest

from tests.support import science
from tests.support.observations import ANYTHING, archived, errors, holds, mime_type, notes, when
from tests.support.science import grid, netcdf, projected, swath
from tests.support.sips import described

pytestmark = pytest.mark.slow

FIJI = "-15,179.3 -15,-179.7 -16,-179.7 -16,179.3"


@pytest.fixture
def incoming(home):
    home.configure(ANYTHING)
    return home / "incoming"


def test_labels(home, incoming):
    home.deliver("fiji/manifest.safe", science.manifest(FIJI))
    home.deliver("fiji/stub.nc", b"\x89HDF\r\n\x1a\n not opened")
    home.deliver(
        "pole/xfdumanifest.xml",
        science.manifest("80 0 80 120 80 -120", family="Sentinel-3", number="A"),
    )
    home.deliver(
        "waves/manifest.safe",
        science.manifest("0,0 0,1 1,1 1,0", "5,5 5,6 6,6 6,5").encode("utf-16"),
    )
    home.deliver("scene/any name", science.mtl())
    home.deliver("mars", science.pds4("Mars"))
    home.deliver("earth", science.pds4("Earth"))
    home.deliver("header", science.EARTH_EXPLORER)
    found = archived(home)
    assert described(found["fiji"]) == {
        "start_datetime": "2021-06-04T00:10:15.500Z",
        "end_datetime": "2021-06-04T00:13:15Z",
        "platform": "sentinel-2b",
        "instruments": ["msi"],
    }
    assert found["fiji"]["bbox"] == [179.3, -16, -179.7, -15]
    assert holds(found["fiji"], (179.9, -15.5), (-179.9, -15.5), (28, -15.5)) == [True, True, False]
    assert found["pole"]["bbox"] == [-180, 80, 180, 90]
    assert described(found["pole"])["platform"] == "sentinel-3a"
    assert holds(found["waves"], (0.5, 0.5), (3, 3), (5.5, 5.5)) == [True, False, True]
    assert described(found["scene"]) == {
        "datetime": "2022-01-11T22:49:22.930935Z",
        "platform": "landsat-9",
        "instruments": ["oli", "tirs"],
    }
    assert found["scene"]["bbox"] == [179, 50, -177, 52]
    assert described(found["mars"]) == {"end_datetime": "2010-08-01", "platform": "Lander"}
    assert (found["mars"]["geometry"], found["earth"]["bbox"]) == (None, [1, 2, 3, 4])
    assert when(found["header"]) == ("2010-07-04T07:34:47Z", None)


def test_times_of_cf_files(home, incoming):
    day = {
        "time_coverage_start": "20200101T000000Z",
        "time_coverage_end": "2020-01-01 23:59:59 UTC",
    }
    stale = {"time_coverage_start": "1993-01-01", "time_coverage_end": "2021-01-01"}
    bounds = {"time_bnds": (("time", "two"), [[0, 31]], {})}
    issued = {"issued": ((), -5, science.DAYS | {"standard_name": "forecast_reference_time"})}
    netcdf(incoming / "day", grid(time=[0.5]), platform="Buoy 7", sensor="a, b", **day)
    netcdf(incoming / "stale", grid(time=[0, 1, 2]) | issued, "NETCDF3_CLASSIC", **stale)
    netcdf(incoming / "subset", grid(), **stale)
    netcdf(incoming / "bounds", grid(time=[15], bounds="time_bnds") | bounds, "NETCDF3_64BIT_DATA")
    netcdf(incoming / "model", grid(time=[0, 59], calendar="360_day"), "NETCDF3_64BIT_OFFSET")
    netcdf(incoming / "months", grid(units="months since 0000-01-01"))
    netcdf(incoming / "unfilled", grid(time=[numpy.nan]))
    found = archived(home)
    assert {name: when(aip) for name, aip in found.items()} == {
        "day": ("2020-01-01T00:00:00Z", "2020-01-01T23:59:59Z"),
        "stale": ("2020-01-01T00:00:00Z", "2020-01-03T00:00:00Z"),
        "subset": "2020-01-01T00:00:00Z",
        "bounds": ("2020-01-01T00:00:00Z", "2020-02-01T00:00:00Z"),
        "model": ("2020-01-01T00:00:00Z", "2020-02-29T00:00:00Z"),
        "months": (None, None),
        "unfilled": (None, None),
    }
    assert sorted(name for name, aip in found.items() if "1993" in notes(aip)) == [
        "stale",
        "subset",
    ]
    assert described(found["day"])["instruments"] == ["a", "b"]
    assert set(map(mime_type, found.values())) == {"application/netcdf"}


def orbit():
    """A swath over both poles, whose end passes its start."""
    along, across = numpy.meshgrid(
        numpy.radians(numpy.linspace(0, 370, 400)),
        numpy.radians(numpy.linspace(-12, 12, 20)),
        indexing="ij",
    )
    x, y, z = (
        numpy.cos(across) * numpy.cos(along),
        numpy.sin(across),
        numpy.cos(across) * numpy.sin(along),
    )
    return swath(numpy.degrees(numpy.arctan2(y, x)), numpy.degrees(numpy.arcsin(z)))


def test_places_of_cf_files(home, incoming):
    box = {
        f"geospatial_{it}": n
        for it, n in zip(
            ("lon_min", "lat_min", "lon_max", "lat_max"), (170, -5, -170, 5), strict=True
        )
    }
    disk = {
        "grid_mapping_name": "geostationary",
        "perspective_point_height": 35786023.0,
        "longitude_of_projection_origin": 140.0,
        "sweep_angle_axis": "y",
    }
    rotated = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
    }
    angles, steps = numpy.linspace(-0.1555, 0.1555, 50), numpy.arange(30)
    satellite = {"sat_lat": ((), 0, science.NORTH), "sat_lon": ((), 140, science.EAST)}
    track = {
        "time": (("n",), steps, science.DAYS),
        "lon": (("n",), 170 + steps, science.EAST),
        "lat": (("n",), steps, science.NORTH),
    }
    files = {
        "globe": grid(lon=range(0, 360, 2), lat=(-89, 89)),
        "pacific": grid(lon=range(120, 291, 10)),
        "greenwich": grid(lon=(350, 355, 0, 5)),
        "station": grid(lon=[200], lat=[10]),
        "track": track,
        "swath": swath(*numpy.meshgrid([178, 179, -180, -179], [1, 2, 3])),
        "ragged": swath([[numpy.nan, 1, 2], [0, 1, 2], [0, 1, 2]], [[0] * 3, [1] * 3, [2] * 3]),
        "curved globe": swath(*numpy.meshgrid(numpy.arange(73, 433), numpy.arange(-70, 81, 5))),
        "orbit": orbit(),
        "south": projected([-1000, 1000], [-1000, 1000], "km", epsg_code="EPSG:3031"),
        "disk": projected(angles, angles, "rad", **disk) | satellite,
        "rotated": projected([-1, 1], [-1, 1], "degrees", **rotated),
        "mars": grid() | {"crs": ((), 0, {"earth_radius": 3389500.0})},
    }
    for name, variables in files.items():
        netcdf(incoming / name, variables)
    netcdf(incoming / "claimed", {}, **box)
    netcdf(incoming / "zeros", {}, **dict.fromkeys(box, 0))
    netcdf(incoming / "overruled", grid(), **box)
    found = archived(home)
    assert {name: aip.get("bbox") for name, aip in found.items()} == {
        "globe": [-180, -89, 180, 89],
        "pacific": [120, 40, -70, 41],
        "greenwich": [-10, 40, 5, 41],
        "station": [-160, 10, -160, 10],
        "track": [170, 0, -161, 29],
        "swath": [178, 1, -179, 3],
        "ragged": [0, 0, 2, 2],
        "curved globe": [-180, -70, 180, 80],
        "orbit": [-180, -90, 180, 90],
        "south": pytest.approx([-180, -90, 180, -77], abs=0.1),
        "disk": pytest.approx([58.7, -81.3, -138.7, 81.3], abs=0.3),
        "rotated": pytest.approx([16.4, 49.7, 19.6, 51.8], abs=0.1),
        "mars": None,
        "claimed": [170, -5, -170, 5],
        "zeros": None,
        "overruled": [10, 40, 12, 41],
    }
    assert [name for name, aip in found.items() if "which is used" in notes(aip)] == ["overruled"]
    assert holds(found["orbit"], (0, 0), (179, 0), (90, 85), (90, 0)) == [True, True, True, False]
    assert holds(found["ragged"], (0.2, 0.2), (1.5, 0.5)) == [False, True]
    assert found["track"]["geometry"]["type"] == "MultiLineString"


def test_zarr_geotiff_fits_and_cdf(home, incoming):
    for version in (2, 3):
        science.zarr_store(
            incoming / f"v{version}", grid(lon=(0, 1, 2), time=(0, 9)), version, platform="P"
        )
    dated = {"time": (("time",), numpy.array(["2020-03-01"], "datetime64[ns]"), {})}
    science.zarr_store(incoming / "dated", dated, 2)
    science.geotiff(
        incoming / "utm",
        "EPSG:32660",
        (700e3, 1e6, 900e3, 1.1e6),
        TIFFTAG_DATETIME="2020:01:01 00:00:00",
    )
    science.geotiff(incoming / "to 360", "EPSG:4326", (0, -90, 360, 90))
    science.geotiff(incoming / "mollweide", "ESRI:54009", (-18.1e6, -9.1e6, 18.1e6, 9.1e6))
    science.geotiff(incoming / "moon", "+proj=longlat +R=1737400", (0, 0, 10, 10))
    sky = {"CTYPE1": "RA---TAN", "CRVAL1": 5.0, "TELESCOP": "HST", "EXPTIME": 400.0}
    science.fits_file(incoming / "old", sky | {"DATE-OBS": "07/03/95", "TIME-OBS": "06:51:26"})
    science.fits_file(incoming / "night", sky | {"DATE-OBS": "2005-03-07"})
    science.fits_file(incoming / "tai", {"DATE-OBS": "2020-01-01T00:00:37", "TIMESYS": "TAI"})
    science.cdf(incoming / "probe.cdf").rename(incoming / "probe")
    found = archived(home)
    assert {name: (when(aip), aip.get("bbox")) for name, aip in found.items()} == {
        "v2": (("2020-01-01T00:00:00Z", "2020-01-10T00:00:00Z"), [0, 40, 2, 41]),
        "v3": (("2020-01-01T00:00:00Z", "2020-01-10T00:00:00Z"), [0, 40, 2, 41]),
        "dated": ("2020-03-01T00:00:00Z", None),
        "utm": ((None, None), pytest.approx([178.8, 9, -179.35, 9.95], abs=0.05)),
        "to 360": ((None, None), [-180, -90, 180, 90]),
        "mollweide": ((None, None), pytest.approx([-180, -90, 180, 90], abs=0.1)),
        "moon": ((None, None), None),
        "old": (("1995-03-07T06:51:26Z", "1995-03-07T06:58:06Z"), None),
        "night": ("2005-03-07", None),
        "tai": ("2020-01-01T00:00:00Z", None),
        "probe": (("2020-01-04T02:00:00Z", "2020-01-04T19:00:00Z"), None),
    }
    assert mime_type(found["utm"]) == "image/tiff; application=geotiff"
    assert described(found["probe"])["platform"] == "PROBE>A probe"


def test_it_looks_into_containers_and_joins_the_files_of_a_product(home, incoming):
    (parts := home / "parts").mkdir()
    netcdf(parts / "first", grid())
    netcdf(parts / "second", grid(lon=(20, 21), time=[5]))
    (parts / "second").rename(parts / os.fsdecode(b"d\xe9ux #2"))
    shutil.copytree(parts, incoming / "folder")
    with tarfile.open(incoming / "tgz", "w:gz") as packed:
        packed.add(parts, "../../out")
    (incoming / "gz").write_bytes(gzip.compress((parts / "first").read_bytes()))
    shutil.make_archive(incoming / "store", "zip", science.zarr_store(home / "s", grid(), 3))
    found = archived(home)
    both = ("2020-01-01T00:00:00Z", "2020-01-06T00:00:00Z"), [10, 40, 21, 41]
    one = "2020-01-01T00:00:00Z", [10, 40, 12, 41]
    expected = {"folder": both, "tgz": both, "gz": one, "store.zip": one}
    assert {name: (when(aip), aip["bbox"]) for name, aip in found.items()} == expected
    assert holds(found["tgz"], (15, 40.5)) == [False]
    assert [it for it in (home / ".dataprovider/work").rglob("*") if it.is_file()] == []


def samples(folder):
    folder.mkdir()
    netcdf(folder / "nc4", grid())
    netcdf(folder / "nc3", grid(time=range(1000)), "NETCDF3_CLASSIC")
    science.geotiff(folder / "tif", "EPSG:32631", (0, 0, 1e5, 1e5))
    science.fits_file(folder / "fits", {"DATE-OBS": "2005-03-07"})
    science.cdf(folder / "cdf.cdf")
    for name, text in (
        ("safe", science.manifest(FIJI)),
        ("mtl", science.mtl()),
        ("pds", science.pds4("Earth")),
    ):
        (folder / name).write_text(text)
    with zipfile.ZipFile(folder / "zip", "w", zipfile.ZIP_DEFLATED) as packed:
        packed.write(folder / "nc3", "inner")
    (folder / "gz").write_bytes(gzip.compress((folder / "nc3").read_bytes()))
    return {it.name: it.read_bytes() for it in folder.iterdir()}


def test_a_file_that_is_cut_short_is_named_as_damaged(home, incoming):
    for name, data in samples(home / "whole").items():
        home.deliver(f"{name}-half", data[: len(data) * 2 // 3])
        home.deliver(f"{name}-end", data[: -3000 if name == "fits" else -8])
    said = errors(home)
    assert sorted(said) == sorted(os.listdir(incoming))
    assert [it for name, it in said.items() if f"{name} is a damaged " not in it] == []


def test_changed_bytes_fail_at_most_their_own_product(home, incoming):
    home.configure(ANYTHING, sip={"plugin": "read_metadata", "timeout": "8s"})
    chance = random.Random(17)
    for name, data in samples(home / "whole").items():
        for number in range(6):
            changed = bytearray(data)
            for _ in range(8):
                changed[chance.randrange(8, min(len(data), 3000))] = chance.choice(b"\0\x7f\xff9")
            home.deliver(f"{name}-{number}", bytes(changed))
    report = home.run(status=1)
    assert report["ingested"] + report["failed"] == 60
    named = ("damaged", "no reader knows")
    assert [it for it in report["failures"] if not any(map(it["error"].count, named))] == []


def without_netcdf4():
    sys.modules["netCDF4"] = None


def test_an_unknown_format_a_missing_extra_and_a_limit_each_say_so(home, incoming):
    home.deliver("unknown", "plain words")
    (incoming / "empty.nc").touch()
    home.deliver("bomb", gzip.compress(bytes(2_000_000)))
    netcdf(incoming / "data", grid())
    options = {"plugin": "read_metadata", "max_unpacked": "1MB"}
    home.configure(ANYTHING, sip=options)
    said = errors(home, prepare=without_netcdf4)
    assert "no reader knows the format of unknown (text/plain)" in said["unknown"]
    assert 'Reading NetCDF needs the extra "science"' in said["data"]
    assert "Raise `max_unpacked`" in said["bomb"]
    assert "there are no bytes in empty.nc" in said["empty.nc"]
    home.configure(ANYTHING, sip=options | {"allow_unknown": True})
    assert home.json("restart-errors", status=1)[0]["ingested"] == 3
    assert described(home.aips("--provider-id", "unknown")[0]) == {}


def test_a_sites_own_reader_is_bounded_in_time_and_memory(home, incoming):
    home.plugin("""
        from dataprovider import Observation, Plugin, hookimpl

        class Buoy(Plugin, name="buoy"):
            @hookimpl
            def read_observation(self, file, head):
                while head == b"spin":
                    pass
                if head == b"grow":
                    bytearray(2 * 1024**3)
                point = {"type": "Point", "coordinates": [200, 5]}
                return Observation(start="2020-06", end="2020-06", geometry=point)
    """)
    home.configure(ANYTHING, sip={"plugin": "read_metadata", "timeout": "3s"})
    for name in ("spin", "grow", "fine"):
        home.deliver(name, name)
    said = errors(home)
    assert "timed out after 3s" in said["spin"]
    assert "plugin buoy failed: MemoryError" in said["grow"]
    (aip,) = home.aips()
    assert (when(aip), aip["bbox"]) == (("2020-06-01", "2020-06-30"), [-160, 5, -160, 5])


def test_a_dry_run_shows_values_and_errors(home, incoming):
    netcdf(incoming / "data", grid())
    home.deliver("unknown")
    home.deliver("scene/mtl", science.mtl())
    said = home.cli("run", "--dry-run", status=1).out
    assert "datetime: 2020-01-01T00:00:00Z\n  (footprint): [10.0,40.0,12.0,41.0]" in said
    assert "platform: landsat-9" in said
    products = {it["name"]: it for it in home.run("--dry-run", status=1)["products"]}
    assert "no reader knows" in products["unknown"]["error"]
    assert products["data"]["sip"]["bbox"] == [10, 40, 12, 41]
    assert sorted(os.listdir(home.folder)) == ["chains.yaml", "incoming"]


def test_layouts_that_missions_use(home, incoming):
    def times(units, *values):
        return {"time": (("time",), values, {"units": units})}

    lines = {
        "delta_time": (
            ("time", "line"),
            [[37_200_000, 40_680_000]],
            {"units": "milliseconds since 2020-01-01"},
        )
    }
    groups = {
        f"{group}/{name}": it
        for group, lon in (("a", (0, 9)), ("b", (30, 39)))
        for name, it in grid(lon).items()
    }
    faces = numpy.stack(
        [numpy.meshgrid([at, at + 40, at + 80], [-40, 0, 40]) for at in (-40, 50)], axis=1
    )
    drifters = swath([[-150, -149], [70, 71]], [[10, 11], [-30, -31]]) | {
        "time": (("y", "x"), [[0, 1]] * 2, science.DAYS)
    }
    utm = {
        "grid_mapping_name": "transverse_mercator",
        "longitude_of_central_meridian": 3,
        "false_easting": 500,
    }
    utm |= {"scale_factor_at_central_meridian": 0.9996, "latitude_of_projection_origin": 0}
    netcdf(incoming / "scan lines", grid() | lines)
    netcdf(incoming / "no time", times("nanoseconds since 2020-01-01", 0, -(2**63)))
    netcdf(incoming / "noon", times("hours since 2020-1-1 12", 0))
    netcdf(incoming / "offset", times("hours since 2020-01-01 12:00:00 -6:00", 0))
    netcdf(incoming / "day first", times("days since 01-06-2024", 0))
    netcdf(
        incoming / "lasting",
        {},
        time_coverage_start="01-JUN-1955 10:00",
        time_coverage_duration="P63Y",
        geospatial_bounds="POINT (40 -110)",
    )
    netcdf(incoming / "groups", groups)
    netcdf(
        incoming / "cube",
        {
            "lon": (("n", "y", "x"), faces[0], science.EAST),
            "lat": (("n", "y", "x"), faces[1], science.NORTH),
        },
    )
    netcdf(incoming / "drifters", drifters, featureType="trajectory")
    netcdf(incoming / "km", projected([400, 600], [5000, 5200], "km", **utm))
    science.geotiff(incoming / "mercator", "EPSG:3857", (19e6, -1e6, 21e6, 1e6))
    (incoming / "mixed").mkdir()
    netcdf(incoming / "mixed/grid", grid())
    netcdf(incoming / "mixed/station", grid([-97], [36]))
    found = archived(home)
    assert {
        name: when(found[name])
        for name in ("scan lines", "no time", "noon", "offset", "day first", "lasting")
    } == {
        "scan lines": ("2020-01-01T10:20:00Z", "2020-01-01T11:18:00Z"),
        "no time": "2020-01-01T00:00:00Z",
        "noon": "2020-01-01T12:00:00Z",
        "offset": "2020-01-01T18:00:00Z",
        "day first": (None, None),
        "lasting": ("1955-06-01T10:00:00Z", "2018-06-01T10:00:00Z"),
    }
    assert "days since 01-06-2024" in notes(found["day first"])
    assert {
        name: found[name]["bbox"] for name in ("lasting", "groups", "cube", "km", "mercator")
    } == {
        "lasting": [-110, 40, -110, 40],
        "groups": [0, 40, 39, 41],
        "cube": pytest.approx([-40, -42, 130, 42], abs=0.5),
        "km": pytest.approx([1.69, 45.15, 4.31, 46.95], abs=0.02),
        "mercator": pytest.approx([170.68, -8.95, -171.35, 8.95], abs=0.02),
    }
    assert found["drifters"]["geometry"]["type"] == "MultiLineString"
    assert holds(found["mixed"], (-97, 36), (11, 40.5)) == [True, True]


def test_a_product_that_lacks_its_label_or_a_coordinate_is_not_described_by_the_rest(
    home, incoming
):
    for name in ("S2A_absent.SAFE", "S2A_empty.SAFE"):
        home.deliver(f"{name}/QI_DATA/report.xml", science.EARTH_EXPLORER)
    home.deliver("S2A_empty.SAFE/manifest.safe", "")
    (science.zarr_store(incoming / "store", grid(), 3) / "lat/c/0").unlink()
    said = errors(home)
    assert "has no manifest.safe" in said["S2A_absent.SAFE"]
    assert "manifest.safe is a damaged" in said["S2A_empty.SAFE"]
    assert "it lacks lat/c/0" in said["store"]
