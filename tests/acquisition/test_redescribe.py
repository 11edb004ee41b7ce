"""A change to `sip:` reaches the products that are archived already."""

import os
import shutil
import signal
from functools import partial

import pytest

from tests.support import faults, science
from tests.support.commands import wait_for
from tests.support.sips import described

pytestmark = pytest.mark.slow

BY_PATH = """
    import os, pathlib, time
    from dataprovider import Plugin, hookimpl

    class ByPath(Plugin, name="by_path"):
        @hookimpl
        def generate_sip(self, product, sip):
            while os.path.exists(f"hold {product.name}"):
                pathlib.Path("holding").touch()
                time.sleep(0.02)
            with open("seen", "a") as seen:
                print(product.name, file=seen)
            path = product.files[0].path
            return sip.describe(text=path.read_text(), name=path.name)
"""


def redescribe(home, *arguments, **options):
    (report,) = home.json("redescribe", "inbox", *arguments, **options)
    return report


@pytest.mark.parametrize("versioning", ["INC_VERSION", "REPLACE", "MANUAL"])
def test_it_works_from_the_archive_and_copies_no_file(site, versioning):
    settings = {"post_process": ["acknowledge", "delete"], "versioning": versioning}
    site.configure(**settings)
    data = science.netcdf(site / "incoming/a.nc", science.grid()).read_bytes()
    site.deliver("words")
    site.run()
    shutil.rmtree(site / "incoming/ack_regards")
    site.configure(sip="read_metadata", **settings)
    planned = redescribe(site, "--dry-run", status=1)
    assert (planned["changed"], planned["failed"], len(site.aips())) == (1, 1, 2)

    report = redescribe(site, status=1)
    assert (report["seen"], report["ingested"], report["failed"]) == (2, 1, 1)
    assert "no reader knows" in site.cli("explain", "words").out
    assert {sip for _, sip in site.states().values()} == {"INGESTED"}
    assert site.versions("--observed", "2020") == [("a.nc", 2)]
    assert len(site.aips()) == (2 if versioning == "REPLACE" else 3)
    assert site.stored_names() == ["a.nc", "words"]
    assert site.restored("a.nc") == {"a.nc": data}
    assert os.listdir(site / "incoming") == []
    assert redescribe(site, "--product", "a.nc")["ingested"] == 0
    site.cli("verify")


def test_only_what_differs_gets_a_version_even_after_a_lost_database(home):
    enriching = {
        "ingest": {
            "chains": {"DefaultProcessingChain": {"enrich": {"plugin": "tags", "tags": "T"}}}
        }
    }
    home.plugin(BY_PATH)
    home.configure(sip=["by_path", {"plugin": "describe", "values": {"level": 1}}], site=enriching)
    home.deliver("a", "archived")
    home.run()
    shutil.rmtree(home / ".dataprovider")
    home.cli("rebuild")
    home.deliver("a", "changed since")
    assert redescribe(home)["ingested"] == 0
    home.configure(sip="by_path", site=enriching)
    assert redescribe(home)["ingested"] == 1
    assert described(home.aips()[-1]) == {"text": "archived", "name": "a"}
    home.run()
    assert described(home.aips()[-1])["text"] == "changed since"
    assert "no product" in home.cli("redescribe", "inbox", "--product", "b", status=2).err


def test_it_goes_on_where_it_was_stopped(home):
    home.deliver_many(12)
    home.run()
    last = home.json("files")[-1]["product"]
    home.plugin(BY_PATH)
    home.configure(sip="by_path")
    hold = home.write(f"hold {last}")
    running = home.start("redescribe", "inbox", prepare=partial(faults.use_batches_of, 4))
    wait_for((home / "holding").exists)
    running.signal(signal.SIGKILL).wait()
    hold.unlink()
    assert redescribe(home)["seen"] == 4
    assert sorted(version for _, version in home.versions()) == [1] * 12 + [2] * 12
    assert redescribe(home)["seen"] == 12


def test_one_that_the_ingest_refused_is_stored_by_restart_errors(home):
    home.deliver("a")
    home.run()
    sip = {"plugin": "describe", "values": {"level": 1}}
    refusing = {
        "ingest": {"chains": {"DefaultProcessingChain": {"validate": "unique_provider_id"}}}
    }
    home.configure(sip=sip, site=refusing)
    redescribe(home, status=1)
    home.configure(sip=sip)
    home.cli("restart-errors")
    assert home.versions("--where", "level=1") == [("a", 2)]


def test_a_chain_with_no_sip_plugin_has_nothing_new_to_say(home):
    home.deliver("a")
    home.run()
    home.cli("redescribe", "inbox", "--dry-run")
    home.cli("redescribe", "inbox")
    assert home.versions() == [("a", 1)]
