"""Many requests to a bucket are in flight, but no more than is set, or than its server takes."""

import os
import shutil
import threading
from contextlib import closing
from functools import partial

import pytest

from dataprovider.archive.storage import s3, s3_limits
from tests.support import faults
from tests.support.busy_server import BusyServer
from tests.support.s3 import ENVIRONMENT

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("bucket", ["seaweed"], indirect=True)]

MIB = 1024**2


@pytest.fixture
def server(bucket):
    with closing(BusyServer(bucket.endpoint)) as server:
        yield server


def use(home, bucket, server, storages=("Far",), **settings):
    home.environment |= ENVIRONMENT
    far = {"url": bucket.url, "endpoint": server.url, **settings}
    home.settings |= {"workers": 1, "storages": {"Near": "archive", "Far": far}}
    home.configure(storages=list(storages))


def peak_during(server, method, command):
    server.peaks.clear()
    command()
    return server.peaks[method]


def test_each_command_keeps_as_many_requests_in_flight_as_is_set(home, bucket, server):
    use(home, bucket, server, connections=12)
    home.deliver_many(60)
    assert 8 < peak_during(server, "PUT", home.run) <= 12
    get = partial(home.cli, "get", "--chain", "inbox", "--to", "out")
    assert 8 < peak_during(server, "GET", get) <= 12
    assert len(os.listdir(home / "out")) == 60
    assert 8 < peak_during(server, "GET", partial(home.cli, "verify")) <= 13  # One is a listing.
    before = home.aips()
    shutil.rmtree(home / ".dataprovider")
    assert 8 < peak_during(server, "GET", partial(home.cli, "rebuild")) <= 12
    assert home.aips() == before
    replicate = partial(home.cli, "replicate", "--to", "Near")
    assert 8 < peak_during(server, "GET", replicate) <= 12
    assert home.json("verify") == []


def test_the_parts_of_a_large_file_travel_together(home, bucket, server):
    use(home, bucket, server)
    home.deliver("large", content := os.urandom(50 * MIB + 1))
    assert peak_during(server, "PUT", home.run) > 1
    server.peaks.clear()
    assert home.restored("large") == {"large": content}
    assert server.peaks["GET"] > 1


def test_a_server_that_asks_to_slow_down_gets_every_file(home, bucket, server):
    use(home, bucket, server)
    home.environment["AWS_MAX_ATTEMPTS"], server.capacity = "1", 3
    home.deliver_many(40)
    assert home.run()["ingested"] == 40
    assert 0 < server.refusals < 200
    assert home.json("verify") == []


def test_a_server_that_only_asks_to_slow_down_is_an_outage(home, bucket, server):
    use(home, bucket, server)
    home.deliver("a")
    home.run()
    home.environment["AWS_MAX_ATTEMPTS"], server.capacity = "1", 0
    home.deliver("b")
    (failure,) = home.run(status=1, prepare=be_impatient)["failures"]
    assert "the server asks for fewer requests" in failure["error"]
    server.capacity = 10
    assert [it["state"] for it in home.json("retry")] == ["SUCCESS"]


def be_impatient():
    faults.inject(s3_limits, "LONGEST_REFUSAL", 0.3)


def test_uploads_wait_for_memory(bucket, server, monkeypatch):
    monkeypatch.setattr(s3, "_MEMORY", 5 * MIB)
    storage = s3.S3Storage(bucket.url, server.url, connections=8)
    threads = [
        threading.Thread(target=storage.put, args=(f"{number}", [bytes(2 * MIB)], 2 * MIB))
        for number in range(8)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert (server.peaks["PUT"], len(bucket.keys())) == (2, 8)


def test_a_rebuild_that_a_server_fails_on_one_record_is_not_taken_for_whole(home, bucket, server):
    use(home, bucket, server)
    home.deliver("a")
    home.run()
    shutil.rmtree(home / ".dataprovider")
    server.fails_on = "-V1.json"
    assert "still behind" in home.cli("rebuild", status=1).err
    server.fails_on = None
    home.cli("run", status=3)
    home.cli("rebuild")
    home.run()
    assert home.versions() == [("a", 1)]


def test_replicate_clears_the_upload_that_a_killed_one_left(home, bucket, server):
    use(home, bucket, server, storages=["Near"])
    home.deliver("large", os.urandom(9 * MIB))
    home.run()
    home.cli("replicate", "--to", "Far", prepare=die_at_the_first_part, status=-9)
    assert bucket.unfinished_uploads()
    home.cli("replicate", "--to", "Far")
    assert bucket.unfinished_uploads() == []


def die_at_the_first_part():
    faults.inject(s3.batches, "in_order", lambda *_: faults.die())
