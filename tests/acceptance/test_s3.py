import os
import shutil
import signal
import sys
from functools import partial

import pytest

from tests.support import faults, s3
from tests.support.commands import wait_for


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
    (key,) = [key for key in bucket.keys() if "/files/" in key]  # noqa: SIM118
    bucket.client.put_object(Bucket=bucket.name, Key=key, Body=b"rot")
    assert [it["problem"] for it in home.json("verify", "--repair")] == ["altered"]

    before = home.aips()
    shutil.rmtree(home / ".dataprovider")
    home.cli("rebuild")
    assert home.aips() == before
    home.cli("delete", "a b%", "--yes")
    endings = [key.rpartition(".")[2] for key in bucket.keys()]  # noqa: SIM118
    assert endings == ["dataprovider-storage", "deleted", "deleted"]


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
