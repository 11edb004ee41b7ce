"""A source goes only when the archive shows its bytes, and nothing else wants it."""

import os
import signal
from functools import partial

import pytest

from tests.support.home import ONE_KIND, Home

REMOVERS = ["delete", {"plugin": "move", "to": "done"}, {"plugin": "command", "command": "rm"}]

# Spoils the archive between SUCCESS and the next plugin, as the file `spoil` says.
SPOILER = """
    import os, pathlib, shutil, signal
    from dataprovider import Plugin, hookimpl

    class Spoil(Plugin, name="spoil"):
        @hookimpl
        def post_process(self):
            if os.path.exists("spoil"):
                way = pathlib.Path("spoil").read_text()
                os.unlink("spoil")
                if way == "lose the disk":
                    shutil.rmtree("archive")
                else:
                    next(pathlib.Path("archive").rglob("a")).write_text("rot")
                    os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.parametrize("remover", REMOVERS, ids=["delete", "move", "command"])
@pytest.mark.parametrize("way", ["lose the disk", "rot and crash"])
def test_an_earlier_success_is_no_evidence(home, remover, way):
    home.plugin(SPOILER)
    home.configure(post_process=["spoil", remover])
    home.write("spoil", way)
    source = home.deliver("a")
    for _ in range(2):
        home.start("run").wait()
    assert source.exists()
    assert "no intact copy" in home.products()["a"]["error"]


def two_chains(home, **second):
    first = ONE_KIND | {"settle": 0, "post_process": "delete"}
    second = ONE_KIND | {"settle": 0, "product": {"plugin": "filename", "prefix": "2"}} | second
    home.configure(site={"chains": {"first": first, "second": second}})


@pytest.mark.parametrize(
    "second",
    [{}, {"post_process": "delete"}, {"files": {"data": {"paths": "link"}}}],
    ids=["keeps", "deletes too", "through a link"],
)
def test_a_source_goes_once_each_chain_has_it(site, second):
    (site / "link").symlink_to("incoming")
    two_chains(site, **second)
    source = site.deliver("a")
    assert "kept for another chain" in site.cli("run", "first").err
    assert source.exists()
    assert "chain second still wants" in site.cli("explain", "a").out
    assert site.json("status", "first")[0]["keptForOthers"] == 1
    site.cli("run")
    assert not source.exists()
    assert site.versions() == [("2a", 1), ("a", 1)]
    assert site.json("status", "first")[0]["keptForOthers"] == 0


def test_a_source_stays_for_a_chain_that_only_refers_to_it_and_not_for_one_that_ignores_it(home):
    two_chains(home, reference="Disk", files={"data": {"paths": "incoming", "glob": "*.nc"}})
    home.deliver("a.nc")
    home.deliver("b.txt")
    for _ in range(2):
        home.cli("run")
    assert os.listdir(home / "incoming") == ["a.nc"]


def swap_before_it_goes(path, then_die):
    rename = os.rename

    def swapping(source, target):
        if source == str(path):
            os.rename = rename
            path.with_name(".new").write_text("second")
            rename(path.with_name(".new"), path)
        rename(source, target)
        if then_die:
            os.kill(os.getpid(), signal.SIGKILL)

    os.rename = swapping


@pytest.mark.parametrize("then_die", [False, True])
def test_a_file_renamed_into_place_at_the_last_moment_is_archived_too(home, then_die):
    home.configure(post_process="delete")
    source = home.deliver("a", "first")
    home.start("run", prepare=partial(swap_before_it_goes, source, then_die)).wait()
    home.run()
    assert (home.versions(), home.restored("a")) == ([("a", 1), ("a", 2)], {"a": b"second"})
    assert os.listdir(home / "incoming") == []


def test_a_plugin_removes_through_the_same_gate(home):
    home.plugin("""
        from dataprovider import Plugin, hookimpl

        class Tidy(Plugin, name="tidy"):
            @hookimpl
            def generate_sip(self, product):
                assert not product.files[0].remove()

            @hookimpl
            def post_process(self, product):
                (file,) = product.files
                if file.name == "edited":
                    file.path.write_text("other bytes")
                assert file.remove() == (file.name != "edited")
    """)
    home.configure(sip="tidy", post_process="tidy")
    for name in ("edited", "x" * 255):
        home.deliver(name)
    home.run()
    assert os.listdir(home / "incoming") == ["edited"]


def test_scans_keep_out_of_what_any_site_has_written(home):
    other = Home(home / "incoming/other", state_dir="state")
    other.configure(post_process={"plugin": "move", "to": "done"})
    other.deliver("theirs")
    other.run()
    (other / "chains.yaml").unlink()
    home.configure(post_process="delete")
    assert home.run()["seen"] == 0
    assert "`move` has written" in home.cli("explain", other / "done/theirs").out
    assert "storage or state" in home.cli("explain", other.stored()[0]).out

    home.configure(files={"data": {"paths": str(other.stored()[0].parent)}})
    assert "storage or state folder" in home.run(status=1)["failures"][0]["error"]
    home.configure(files={"data": {"paths": str(other / "done")}})
    assert home.run()["ingested"] == 1
