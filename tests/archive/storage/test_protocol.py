"""One suite for every kind of storage."""

import base64
import hashlib
import os
import sys

import pytest

from dataprovider.archive.storage.local import LocalStorage
from dataprovider.archive.storage.s3 import S3Storage
from dataprovider.content.checksums import checksum_of

pytestmark = pytest.mark.slow

MIB = 1024**2


@pytest.fixture(params=["local", "moto", "seaweed"])
def storage(request, tmp_path):
    if request.param == "local":
        yield LocalStorage(tmp_path / "storage")
        return
    bucket = request.getfixturevalue("s3").Bucket(request.getfixturevalue(request.param).endpoint)
    yield S3Storage(bucket.url, bucket.endpoint, connections=8)
    assert bucket.unfinished_uploads() == []


def failing_after(size):
    yield bytes(size)
    raise ValueError("the source broke")


def test_any_name_and_any_size_comes_back(storage):
    names = ["a b", "100%25", "#?+", "two\nlines", "é", *["caf\udce9"] * (sys.platform == "linux")]
    contents = {f"folder/{name}": os.urandom(size) for size, name in enumerate(names)}
    for key, content in contents.items():
        storage.put(key, [content])
    storage.flush(contents)
    assert {key: b"".join(storage.read(key)) for key in storage.keys()} == contents  # noqa: SIM118
    assert b"".join(storage.read("folder/é", 3)) == contents["folder/é"][3:]
    assert all(storage.url(key).isprintable() for key in contents)


def test_a_100_mib_file(storage):
    block = os.urandom(MIB - 1)

    def content():
        return (bytes([number]) + block for number in range(100))

    storage.put("large", content(), 100 * MIB)
    assert checksum_of(storage.read("large")) == checksum_of(content())
    storage.remove("large")


def test_more_than_a_thousand_keys(storage):
    keys = {f"many/{number % 3}/{number}" for number in range(1010)}
    for key in keys:
        storage.put(key, [b""])
    assert set(storage.keys()) == keys
    assert set(storage.keys("many/1/")) == {key for key in keys if key.startswith("many/1/")}


@pytest.mark.parametrize("size", [10, 9 * MIB])
def test_content_that_fails_leaves_nothing_and_replaces_nothing(storage, size):
    storage.replace("kept", [b"old"])
    for write, key in ((storage.put, "folder/new"), (storage.replace, "kept")):
        with pytest.raises(ValueError, match="the source broke"):
            write(key, failing_after(size))
    assert list(storage.keys()) == ["kept"]
    assert b"".join(storage.read("kept")) == b"old"


def test_an_absent_key(storage):
    storage.put("absent and more", [b""])
    storage.remove("absent")
    assert (storage.exists("absent"), storage.exists("absent and more")) == (False, True)
    with pytest.raises(FileNotFoundError):
        next(storage.read("absent"))


def test_every_upload_carries_its_checksum_for_the_server_to_verify(bucket):
    storage, sent = S3Storage(bucket.url, bucket.endpoint), []

    def note(params, **_):
        if "Body" in params:
            sent.append(
                base64.b64decode(params["ContentMD5"]) == hashlib.md5(params["Body"]).digest()
            )

    storage._s3.meta.events.register("provide-client-params.s3", note)
    storage.put("small", [b"x"])
    storage.put("large", (bytes(MIB) for _ in range(9)))
    assert sent == [True] * 3
