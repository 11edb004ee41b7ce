"""`replicate` copies only from sound copies, and survives a kill."""

import shutil
from functools import partial

import pytest

from tests.support import faults
from tests.support.home import WITH_NOTES
from tests.support.records import lose_the_database
from tests.support.two_storages import HARMS, TWO, copy_of, story, use

pytestmark = pytest.mark.slow


def die_in_small_batches(step, log):
    faults.use_batches_of(4)
    faults.die_at(step, log)


def test_an_archive_moves_to_s3_through_two_kills(home, s3, seaweed):
    home.environment |= s3.ENVIRONMENT
    bucket = s3.Bucket(seaweed.endpoint)
    both = {"A": TWO["A"], "S3": {"url": bucket.url, "endpoint": bucket.endpoint}}
    use(home, both, ["A"], WITH_NOTES)
    for number in range(12):
        home.deliver(f"{number}.dat")
    home.run()
    home.deliver("0.txt")
    home.run()
    home.cli("delete", "11", "--yes")
    use(home, both, [{"name": "S3", "store_path": "moved"}], WITH_NOTES)
    assert home.json("status")[0]["lackingCopies"] == {"S3": 12}
    assert "needed by 12 AIPs" in home.cli("retire", "A", status=1).err

    for step in (7, 16):
        home.cli(
            "replicate",
            "--to=S3",
            prepare=partial(die_in_small_batches, step, home / "log"),
            status=-9,
        )
    assert 0 < home.json("status")[0]["lackingCopies"]["S3"] < 12
    home.cli("replicate", "--to=S3")
    assert "Copied 0 AIPs" in home.cli("replicate", "--to=S3").out
    assert "all intact" in home.cli("verify").out
    assert len([key for key in bucket.keys() if "/moved/" in key and "/files-" in key]) == 12  # noqa: SIM118
    versions = home.versions()

    use(home, {"S3": both["S3"]}, base=WITH_NOTES)
    assert "run `dataprovider retire A`" in home.cli("check", status=1).err
    home.cli("retire", "A")
    home.cli("check")
    shutil.rmtree(home / "a")
    lose_the_database(home)
    assert home.versions() == versions
    assert home.restored("0").keys() == {"0.dat", "0.txt"}
    assert [event for event, _ in story(home, "5")] == ["ingestion", "replication", "deaccession"]
    assert home.run()["ingested"] == 0
    home.cli("verify")


def test_a_replica_is_made_from_a_sound_copy_only_and_a_storage_that_left_too_soon_is_reported(
    home,
):
    use(home, chain_has=["A"])
    for name in ("good", "bad"):
        home.deliver(name)
    home.run()
    HARMS["altered"](copy_of(home, "a", "bad"))
    assert "bad has no intact copy" in home.cli("replicate", "--to=B", status=1).out
    assert home.stored_names("b") == ["good"]
    assert "still stores in A" in home.cli("retire", "A", status=2).err
    use(home, {"B": TWO["B"]})
    assert "Only there: 1." in home.cli("status").out
    assert "Only there: 1." in home.cli("check", status=1).err
    home.cli("retire", "A", status=1)
