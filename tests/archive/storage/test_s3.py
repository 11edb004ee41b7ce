import itertools
import json
import os
import shlex
import shutil
import signal
import sys
from functools import partial
from urllib.parse import quote

import pytest

from tests.support import faults, s3, sips
from tests.support.commands import wait_for

pytestmark = pytest.mark.slow


@pytest.fixture
def wire(home, bucket, proxy):
    wire = proxy(bucket.endpoint, 80)
    home.environment |= s3.ENVIRONMENT
    home.settings["storages"] = {"Cold": {"url": bucket.url, "endpoint": wire.url}}
    home.configure(versioning="REPLACE")
    return wire


def test_the_whole_life_of_an_archive_in_a_bucket(home, bucket, wire):
    for content in (b"one", b"two"):
        home.deliver("a b%", content)
        home.run()
    assert home.restored("a b%") == {"a b%": b"two"}
    (key,) = bucket.names_of_files()
    bucket.client.put_object(Bucket=bucket.name, Key=key, Body=b"rot")
    assert [it["problem"] for it in home.json("verify", "--repair")] == ["altered"]

    before = home.aips()
    shutil.rmtree(home / ".dataprovider")
    home.cli("rebuild")
    assert home.aips() == before
    home.cli("delete", "a b%", "--yes")
    endings = [key.rpartition(".")[2] for key in bucket.keys()]  # noqa: SIM118
    assert [it for it in endings if it != "history"] == ["dataprovider-storage", *["deleted"] * 2]


def test_a_server_that_stops_midway_gives_errors_that_retry_completes(home, bucket, wire):
    home.deliver_many(5)
    home.deliver("huge", os.urandom(12 * 1024**2))
    running = home.start("run", prepare=partial(faults.slow_copies, 0.1))
    wait_for(bucket.unfinished_uploads)
    wire.is_away = True
    assert "STORAGE_" in running.expect(1).out
    assert len(home.json("requests", "--state", "ERROR")) == 6

    wire.is_away = False
    assert {it["state"] for it in home.json("retry")} == {"SUCCESS"}
    assert {sip for _, sip in home.states().values()} == {"INGESTED"}
    assert bucket.unfinished_uploads() == []
    home.cli("verify")


def test_an_upload_that_a_crash_cut_short_is_aborted(home, bucket, wire):
    home.deliver("huge", os.urandom(12 * 1024**2))
    running = home.start("run", prepare=partial(faults.slow_copies, 0.1))
    wait_for(bucket.unfinished_uploads)
    running.signal(signal.SIGKILL).wait()
    assert home.run()["ingested"] == 1
    assert bucket.unfinished_uploads() == []


def only_on(server):
    return pytest.mark.parametrize("bucket", [server], indirect=True)


@only_on("seaweed")
def test_a_server_that_is_killed_in_mid_upload_needs_no_command(home, bucket, wire, seaweed):
    home.configure(schedule="1s")
    home.deliver_many(20)
    huge = home.deliver("huge", os.urandom(20 * 1024**2))
    home.serve(prepare=partial(faults.slow_copies, 0.03))
    wait_for(bucket.unfinished_uploads)
    seaweed.close()
    try:
        wait_for(lambda: home.products("--failed"))
    finally:
        seaweed.start()
    home.wait_until_ingested(21, seconds=180)
    assert [version for _, version in home.versions()] == [1] * 21
    assert home.restored("huge") == {"huge": huge.read_bytes()}
    assert {it["problem"] for it in home.start("verify", "--json").wait().lines} <= {"stray"}


@only_on("seaweed")
@pytest.mark.parametrize(
    ("changed", "url", "cause"),
    [
        ({"AWS_SECRET_ACCESS_KEY": "wrong"}, None, "refuses the secret key"),
        ({"AWS_ACCESS_KEY_ID": "wrong"}, None, "does not know the access key"),
        ({}, "s3://absent", "the bucket does not exist"),
    ],
)
def test_a_wrong_setting_is_named_in_one_line(home, bucket, wire, changed, url, cause):
    home.environment |= changed
    home.settings["storages"]["Cold"]["url"] = url or bucket.url
    home.configure()
    (line,) = home.cli("check", status=1).err.splitlines()
    assert cause in line
    home.deliver("a")
    assert cause in home.run(status=1)["failures"][0]["error"]


def test_a_download_that_is_cut_resumes(home, bucket, wire):
    content = os.urandom(6 * 1024**2)
    home.deliver("large", content)
    home.run()
    wire.cut_after = 1024**2
    assert home.restored("large") == {"large": content}
    assert wire.cuts >= 4
    assert home.json("verify") == []


def fail_after_reads(count):
    from dataprovider.archive.storage.s3 import S3Storage

    read, counter = S3Storage.read, itertools.count()

    def failing(self, key, start=0):
        if next(counter) >= count:
            return read(S3Storage("s3://away", "http://127.0.0.1:1"), key, start)
        return read(self, key, start)

    faults.inject(S3Storage, "read", failing)


@only_on("moto")
def test_an_outage_in_mid_audit_is_said_once_and_is_no_damage(home, bucket, wire):
    home.deliver_many(12)
    home.run()
    home.environment["AWS_MAX_ATTEMPTS"] = "1"
    away = partial(fail_after_reads, 6)
    found = home.json("verify", "--repair", status=1, prepare=away)
    assert [(it["problem"], it["aip"]) for it in found] == [("unavailable", None)]
    said = home.cli("get", "--session-owner", "inbox", "--to", "got", status=1, prepare=away).err
    assert said.count("STORAGE_UNAVAILABLE") == 1
    assert "intact" not in said


@only_on("moto")
def test_an_object_in_cold_storage_is_offline_and_is_left_there(home, bucket, wire):
    home.deliver("a b", "cold")
    home.run()
    (key,) = bucket.names_of_files()
    at = {"Bucket": bucket.name, "Key": key}
    bucket.client.copy_object(**at, CopySource=at, StorageClass="DEEP_ARCHIVE")
    found = home.json("verify", "--repair")
    assert [(it["problem"], it["repaired"]) for it in found] == [("offline", False)]
    assert bucket.client.head_object(**at)["StorageClass"] == "DEEP_ARCHIVE"
    thaw = shlex.split(home.cli("get", "a b", "--to", "got", status=1).err.split("`")[1])
    assert (thaw[2], thaw[-3], thaw[-1]) == ("restore-object", bucket.name, key)
    bucket.client.restore_object(**at, RestoreRequest={"Days": 7})
    assert home.restored("a b") == {"a b": b"cold"}


def encode_urls():
    from dataprovider.archive.storage.s3 import S3Storage

    url = S3Storage.url
    faults.inject(
        S3Storage, "url", lambda self, key: "s3://" + quote(url(self, key).removeprefix("s3://"))
    )


@only_on("moto")
@pytest.mark.parametrize("prepare", [None, encode_urls], ids=["today", "first release"])
def test_urls_name_the_object(home, bucket, wire, prepare):
    home.deliver("10:00+01 é%20.nc")
    home.run(prepare=prepare)
    url = f"s3://{bucket.name}/{bucket.names_of_files()[0]}"
    (aip,) = home.aips()
    assert (sips.data_objects(aip)[0]["locations"][0]["url"] == url) == (prepare is None)
    home.cli("export", "stac", "--link", "--to", "stac")
    (item,) = (home / "stac").glob("*/*/*.json")
    assert [it["href"] for it in json.loads(item.read_text())["assets"].values()] == [url]

    stored = [{"pluginBusinessId": "Cold"}]
    sips.submit(home, aip | {"id": aip["providerId"]}, storages=stored)  # a correction
    home.cli("delete", aip["id"], "--yes")
    assert list(home.restored(aip["providerId"])) == ["10:00+01 é%20.nc"]


def test_a_bucket_that_keeps_deleted_bytes_is_remarked_on(home, bucket, wire):
    home.deliver("a")
    home.run()
    assert home.cli("check").err == ""
    enabled = {"Status": "Enabled"}
    bucket.client.put_bucket_versioning(Bucket=bucket.name, VersioningConfiguration=enabled)
    assert "its bucket has versioning" in home.cli("check").err
    assert "its bucket has versioning" in home.cli("delete", "a", "--yes").err
    bucket.client.create_bucket(Bucket=f"{bucket.name}-2", ObjectLockEnabledForBucket=True)
    locked = {"url": f"s3://{bucket.name}-2", "endpoint": bucket.endpoint}
    home.configure(site={"storages": home.settings["storages"] | {"Locked": locked}})
    assert "object lock" in home.cli("check").err


def uninstall(name):
    sys.modules[name] = None


@pytest.mark.parametrize(
    ("module", "extra", "settings"),
    [
        (
            "boto3",
            "s3",
            {"storages": {"Cold": {"url": "s3://b", "endpoint": "http://127.0.0.1:1"}}},
        ),
        ("psycopg", "postgres", {"database": "postgresql://127.0.0.1:1/name"}),
    ],
)
def test_a_missing_extra_is_named_in_one_line(home, module, extra, settings):
    home.configure(site=settings)
    (line,) = home.cli("run", status=2, prepare=partial(uninstall, module)).err.splitlines()
    assert f'extra "{extra}"' in line
