"""Each recipe of the manual runs as it is written, with servers on loopback in place of its own."""

import os
from contextlib import closing
from functools import partial

import pytest

from tests.support import faults, science, senders, trees
from tests.support.commands import wait_for
from tests.support.days import day
from tests.support.manual import blocks

pytestmark = pytest.mark.slow

SENTINEL, NETCDF, BAGS = RECIPES = blocks("recipes.md", "yaml")


def follow(home, recipe, replacements, dry_run=0):
    for example, own in replacements.items():
        assert example in recipe
        recipe = recipe.replace(example, str(own))
    home.write("chains.yaml", recipe)
    home.cli("check")
    home.cli("run", "--dry-run", status=dry_run)


def test_each_is_short():
    assert max(len(it.splitlines()) for it in RECIPES) < 15


def test_sentinel_from_sftp(home, tmp_path_factory):
    tree = trees.safe({"GRANULE/a.jp2": b"pixels", "MTD.xml": b"<a/>"})
    contents = tree["manifest.safe"].decode().partition(">")[2]
    described = science.manifest("40 10 40 11 41 11 41 10").removesuffix("</x:XFDU>")
    tree["manifest.safe"] = (described + contents).encode()
    with closing(senders.Sftp(tmp_path_factory.mktemp("server"))) as server:
        trees.lay_out(server.folder / "whole.SAFE", tree)
        trees.lay_out(server.folder / "damaged.SAFE", tree | {"GRANULE/a.jp2": b"pixelz"})
        own = {
            "sftp://archive@sftp.example.org/out": server.root,
            "~/.ssh/id_ed25519": server.scan_path["key"],
            "~/.ssh/known_hosts": server.hosts,
        }
        follow(home, SENTINEL, own, dry_run=1)
        home.run(status=1)
        next(it for it in home.stored() if it.name == "a.jp2").unlink()
        home.cli("verify", "--repair")
    assert home.states()["damaged.SAFE"][0] == "INVALID"
    assert home.versions("--observed=2021-06-04", "--bbox=10,40,11,41") == [("whole.SAFE", 1)]
    assert home.restored_tree("whole.SAFE") == {f"whole.SAFE/{it}": tree[it] for it in tree}


def test_daily_netcdf_with_gaps_and_a_mail(home, mailbox):
    def deliver(ago):
        noon = science.grid(time=(0.5,), units=f"days since {day(ago)}")
        science.netcdf(home / f"incoming/{day(ago)}.nc", noon)

    follow(home, NETCDF, {"mail.example.org": mailbox.url.split("/")[2].partition("?")[0]})
    for ago in (4, 2, 1, 0):
        deliver(ago)
    assert home.run()["gaps"] == 1
    ((_, text),) = mailbox.mails
    assert day(3) in text
    deliver(3)
    assert home.run()["gaps"] == 0
    assert len(mailbox.mails) == 2


def test_bags_to_s3_with_audits(home, s3, seaweed):
    bucket, bag = s3.Bucket(seaweed.endpoint), trees.bag({"a.nc": b"values"})
    home.environment |= s3.ENVIRONMENT
    trees.lay_out(home / "incoming/good", bag)
    trees.lay_out(home / "incoming/bad", bag | {"data/a.nc": b"valuez"})
    own = {"s3://my-bucket/archive": bucket.url, "https://s3.example.org": bucket.endpoint}
    follow(home, BAGS, own, dry_run=1)
    home.run(status=1)
    assert home.versions() == [("good", 1)]

    (key,) = (it for it in bucket.keys() if it.endswith("good/data/a.nc"))  # noqa: SIM118
    bucket.client.put_object(Bucket=bucket.name, Key=key, Body=os.urandom(6))
    home.serve("ingest", prepare=partial(faults.shift_clock, 90 * 86400))
    wait_for(lambda: "recovery" in [it["event"] for it in home.json("history", "good")])
    assert bucket.client.get_object(Bucket=bucket.name, Key=key)["Body"].read() == b"values"
