"""`init --from`, and then `run` with no change to what it wrote."""

import hashlib
import os
import shutil

import pytest

from dataprovider.commands.init import sample
from tests.support import faults, science
from tests.support.manual import ROOT
from tests.support.observations import when
from tests.support.trees import tree_of

pytestmark = pytest.mark.slow


def started(home, *names, folder="my ${data}", **options):
    """Returns what `init` says of these files, and then each product's files and its time."""
    for name in names:
        home.write(f"{folder}/{name}")
    for path in (home / folder).rglob("*"):
        os.utime(path, (1e9, 1e9))
    before = tree_of(home / folder)
    said = home.cli("init", "site", "--from", folder, **options).out
    home.cli("run", "-c", "site/chains.yaml")
    assert tree_of(home / folder) == before
    found = {}
    for aip in home.aips("-c", "site/chains.yaml"):
        files = sorted(
            it["dataObject"]["filename"] for it in aip["properties"]["contentInformations"]
        )
        found[aip["providerId"]] = (files, when(aip))
    return said, found


def test_the_example_gives_products_of_a_header_data_and_an_optional_preview(home):
    shutil.copytree(ROOT / "examples/altimetry", home / "altimetry")
    said, found = started(home, folder="altimetry")
    assert "optional: *.HDR, *.png" in said
    assert sorted(len(files) for files, _ in found.values()) == [1, 2, 3]
    assert all(start and end for _, (start, end) in found.values())
    assert "# expect: {every: 1d}" in (home / "site/chains.yaml").read_text()


def test_an_untidy_folder_gives_a_chain_for_each_sort_of_product(home):
    (folder := home / "my ${data}").mkdir()
    science.zarr_store(folder / "ice.zarr", science.grid(), 2)
    home.write("my ${data}/2024/rain_20240601.csv.done", "")
    home.write("my ${data}/2024/rain_20240602.csv.done", "")
    for day in (1, 2):
        content = home.write(f"my ${{data}}/buoy_2024-06-0{day}.tar.gz").read_bytes()
        home.write(f"my ${{data}}/buoy_2024-06-0{day}.tar.gz.md5", hashlib.md5(content).hexdigest())
    said, found = started(
        home,
        *(f"2024/rain_2024060{day}.csv" for day in (1, 2)),
        *(f"buoy_2024-06-0{day}.xml" for day in (1, 2)),
        *(f"S7_20240603/S7_20240603_{band}.raw" for band in ("B1", "B2")),
        "Thumbs.db",
    )
    assert found == {
        "ice.zarr": (found["ice.zarr"][0], "2020-01-01T00:00:00Z"),
        "S7_20240603": (["S7_20240603_B1.raw", "S7_20240603_B2.raw"], "2024-06-03"),
        "buoy_2024-06-01": (["buoy_2024-06-01.tar.gz", "buoy_2024-06-01.xml"], "2024-06-01"),
        "buoy_2024-06-02": (["buoy_2024-06-02.tar.gz", "buoy_2024-06-02.xml"], "2024-06-02"),
        "2024/rain_20240601.csv": (["rain_20240601.csv"], "2024-06-01"),
        "2024/rain_20240602.csv": (["rain_20240602.csv"], "2024-06-02"),
    }
    for told in (
        "Left out: Thumbs.db",
        "waits for its checksum file",
        "waits for its marker .done",
    ):
        assert told in said
    assert "post_process" not in (home / "site/chains.yaml").read_text()


def test_a_missing_marker_or_an_ending_in_capitals_loosens_no_rule(home):
    names = [f"s_2024060{day}.{ending}" for day in (1, 2, 3) for ending in ("hdr", "dat")]
    names[1] = "s_20240601.DAT"
    said, found = started(home, *names, "s_20240601.done", "s_20240602.done")
    assert "optional" not in said
    assert {name: files for name, (files, _) in found.items()} == {
        "s_20240601": ["s_20240601.DAT", "s_20240601.hdr"],
        "s_20240602": ["s_20240602.dat", "s_20240602.hdr"],
    }


def look_at_few():
    faults.inject(sample, "_MOST_FILES_OF_A_FOLDER", 90)


def test_of_a_large_folder_only_whole_products_are_sampled(home):
    parts = ("B1.tif", "B2.tif", "meta.txt")
    names = [f"scene_{1900 + year}0601_{part}" for year in range(70) for part in parts]
    said, found = started(home, *names, prepare=look_at_few)
    assert "all this is of a sample" in said
    assert "optional" not in said
    assert [len(files) for files, _ in found.values()] == [3] * 70


def test_nothing_is_written_into_the_sample_or_over_a_file(home):
    home.deliver("a")
    assert (
        "would lie inside" in home.cli("init", "incoming/site", "--from", "incoming", status=2).err
    )
    assert "already exists" in home.cli("init", "--from", "incoming", status=2).err
    assert "No such file" in home.cli("init", "site", "--from", "incomign", status=2).err
    assert (os.listdir(home / "incoming"), (home / "site").exists()) == (["a"], False)
