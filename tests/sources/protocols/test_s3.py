"""An S3 key is no file path. These run on moto, which keeps any key as S3 does."""

import os

import pytest

from tests.support import senders
from tests.support.senders import configure, run

pytestmark = pytest.mark.slow


@pytest.fixture
def bucket(home, s3, moto):
    home.environment |= s3.ENVIRONMENT
    return s3.Bucket(moto.endpoint)


@pytest.mark.parametrize("kind", [{}, {"folders": "*.D"}], ids=["files", "folder"])
def test_each_object_with_content_is_archived_before_it_goes(home, bucket, kind):
    sender = senders.S3(bucket)
    configure(home, sender, kind=kind | {"ignore": []}, post_process="delete")
    keys = ["day//a.csv", "sub/", "both.csv", "both.csv/b", "x~object.csv", "x~folder/c", "g/band"]
    for key in keys:
        sender.put(f"X.D/{key}", key.encode())
    for marker in ("X.D/", "X.D/day/", "X.D/g", "X.D/g_$folder$"):
        sender.put(marker, b"")
    assert run(home)["failed"] == 0
    objects = [it for aip in home.aips() for it in aip["properties"]["contentInformations"]]
    urls = [it["dataObject"]["sourceUrl"] for it in objects]
    assert sorted(urls) == sorted(f"{sender.root}/X.D/{key}" for key in keys)
    assert {key.encode() for key in keys} <= {path.read_bytes() for path in home.stored()}
    assert set(sender.contents().values()) <= {b""}
    assert run(home)["seen"] == 0
    if not kind:
        assert "It is archived as" in home.cli("explain", f"{sender.root}/X.D/day//a.csv").out


def test_move_keeps_tags_metadata_and_the_storage_class(home, bucket):
    configure(home, senders.S3(bucket), post_process={"plugin": "move", "to": "/done"})
    client, own = bucket.client, {"Bucket": bucket.name}
    kept = {"StorageClass": "STANDARD_IA", "ContentType": "text/x-ours", "Metadata": {"a": "b"}}
    for name, size in (("small", 9), ("large", 9 << 20)):
        client.put_object(
            **own, Key=f"out/{name}", Body=os.urandom(size), Tagging="k=a%20b", **kept
        )
    assert run(home)["ingested"] == 2
    for key in ("done/small", "done/large"):
        assert client.get_object_tagging(**own, Key=key)["TagSet"] == [{"Key": "k", "Value": "a b"}]
        assert kept.items() <= client.head_object(**own, Key=key).items()


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
@pytest.mark.parametrize("prefix", ["", "/out", "/out/archive"])
def test_a_storage_in_the_bucket_is_not_taken_for_deliveries(home, bucket, host, prefix):
    sender = senders.S3(bucket)
    endpoint = bucket.endpoint.replace("127.0.0.1", host)
    home.settings["storages"] = {"S": {"url": f"s3://{bucket.name}{prefix}", "endpoint": endpoint}}
    configure(home, sender, post_process="delete")
    sender.put("a.dat", b"precious")
    for _ in range(2):
        run(home, status=0 if prefix == "/out/archive" else 1)
    copies = [key for key in bucket.keys() if key.endswith("a.dat")]  # noqa: SIM118
    assert copies
    assert len(home.versions()) == 1 if prefix == "/out/archive" else "out/a.dat" in copies
