from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dataprovider.acquisition import run
from dataprovider.acquisition.products import lifecycle
from dataprovider.acquisition.scan.walk import Walk
from tests.conftest import IS_LONG
from tests.support import faults
from tests.support.commands import wait_for
from tests.support.home import GATE, ONE_KIND, THREE_KINDS, WITH_NOTES, Home
from tests.support.sips import data_objects

BY_PREFIX = {"plugin": "filename", "max_length": 1}


def test_the_life_of_a_product(site):
    site.configure(THREE_KINDS)
    data = site.deliver("a.dat")
    site.run()
    assert site.states() == {"a": ("ACQUIRING", "NOT_SCHEDULED")}
    assert site.products()["a"]["missing"] == ["header"]

    for name, text, state, version in [
        ("a.hdr", "header", "COMPLETED", 1),
        ("a.txt", "notes", "FINISHED", 2),
        ("a.dat", "edited", "UPDATED", 3),
    ]:
        site.deliver(name, text)
        assert site.run()["ingested"] == 1
        product = site.products()["a"]
        assert (product["state"], product["sipState"]) == (state, "INGESTED")
        assert product["sipId"].endswith(f":V{version}")

    assert site.run()["scanned"] == 0
    data.touch()
    data.chmod(0o600)
    assert site.run()["scanned"] == 0
    assert site.versions() == [("a", 1), ("a", 2), ("a", 3)]
    assert site.restored("a") == {"a.dat": b"edited", "a.hdr": b"header", "a.txt": b"notes"}
    assert len(site.json("sessions")) == 4
    (told,) = site.json("explain", "a")
    assert [it["sipState"] for it in told["history"]] == [
        "NOT_SCHEDULED",
        *["SCHEDULED", "SUBMITTED", "INGESTED"] * 3,
    ]


def test_a_failing_plugin_fails_one_product_and_restart_retries_it_alone(site):
    site.plugin(GATE)
    site.configure(sip="gate")
    site.write("broken", "00003.dat")
    site.deliver_many(10)

    said = site.cli("run", status=1).out
    assert "00003.dat: plugin gate failed: RuntimeError: the calibration table is missing" in said
    assert "restart-errors inbox" in said
    assert list(site.products("--sip-state", "generation_error")) == ["00003.dat"]
    assert len(site.aips()) == 9
    assert site.json("restart-errors", status=1)[0]["failed"] == 1

    (site / "broken").unlink()
    site.deliver("unscanned.dat")
    (report,) = site.json("restart-errors")
    assert (report["ingested"], report["failed"]) == (1, 0)
    assert site.versions() == [(f"{number:05}.dat", 1) for number in range(10)]


def test_restart_keeps_to_the_session_it_is_given(home):
    home.plugin(GATE)
    home.configure(sip="gate")
    home.write("broken", "a b")
    for name in "ab":
        home.deliver(name)
        home.run("--session", f"with {name}", status=1)
    (home / "broken").unlink()
    home.cli("restart-errors", "--session", "with b")
    assert home.versions("--session", "with b") == home.versions() == [("b", 1)]


def test_too_many_files_are_invalid_until_one_is_removed(site):
    site.configure(product=BY_PREFIX)
    site.deliver("a1")
    site.run()
    extra = site.deliver("a2")
    site.run(status=1)
    product = site.products()["a"]
    assert (product["state"], product["sipState"]) == ("INVALID", "NOT_SCHEDULED_INVALID")
    assert "a1" in product["error"]
    assert "a2" in product["error"]

    extra.unlink()
    site.run()
    assert site.states() == {"a": ("FINISHED", "INGESTED")}
    assert site.versions() == [("a", 1)]


def test_a_new_path_replaces_a_file_that_has_gone(home):
    home.configure(product=BY_PREFIX)
    old = home.deliver("a1")
    home.run()
    old.unlink()
    home.deliver("a2", "new")
    home.run()
    assert home.states() == {"a": ("UPDATED", "INGESTED")}
    assert home.files()["a1"]["state"] == "SUPERSEDED"
    assert home.restored("a") == {"a2": b"new"}


def test_a_file_moved_to_another_folder_makes_no_version(home):
    home.configure(product="filename")
    path = home.deliver("a")
    home.run()
    (home / "incoming/older").mkdir()
    path.rename(home / "incoming/older/a")
    home.run()
    assert home.versions() == [("a", 1)]
    assert home.states() == {"a": ("FINISHED", "INGESTED")}


def test_a_count_is_a_range_and_files_cleared_away_stay_in_their_product(home):
    kind = {"paths": "incoming", "count": {"min": 2, "max": 3}}
    home.configure(files={"band": kind}, product=BY_PREFIX, post_process="delete")
    for name, versions in [("a1", 0), ("a2", 1), ("a3", 2)]:
        home.deliver(name)
        home.run()
        assert len(home.aips()) == versions
    assert sorted(home.restored("a")) == ["a1", "a2", "a3"]


def test_a_name_belongs_to_one_chain(site):
    other = {"settle": 0, "files": {"data": {"paths": "other"}}}
    site.configure(site={"chains": {"inbox": ONE_KIND | {"settle": 0}, "second": other}})
    site.deliver("a")
    site.write("other/a")
    site.cli("run", status=1)
    (failed,) = site.json("files", "--failed")
    assert (failed["chain"], failed["state"]) == ("second", "ERROR")
    assert "belongs to chain inbox" in failed["error"]
    assert site.versions() == [("a", 1)]


def test_renaming_a_chain_or_a_kind_or_a_folder_archives_nothing_twice(home):
    home.deliver("a")
    home.run()
    home.configure(files={"raw": {"paths": "incoming"}})
    home.run()
    home.configure(
        site={"chains": {"renamed": {"settle": 0, "files": {"raw": {"paths": "incoming"}}}}}
    )
    home.run()
    (home / "incoming").rename(home / "moved")
    home.configure(
        site={"chains": {"renamed": {"settle": 0, "files": {"raw": {"paths": "moved"}}}}}
    )
    home.run()
    assert home.versions() == [("a", 1)]
    assert home.states() == {"a": ("FINISHED", "INGESTED")}
    assert home.json("explain", "a")[0]["history"][0]["note"] == "acquired a"


def test_making_a_kind_optional_completes_the_products_that_waited(home):
    home.configure(THREE_KINDS)
    home.deliver("a.dat")
    home.run()
    home.configure(WITH_NOTES)
    home.run()
    assert home.states() == {"a": ("COMPLETED", "INGESTED")}


def test_a_completed_product_is_held_for_its_optional_file(home):
    home.configure(WITH_NOTES, wait_for_optional="1h")
    home.deliver("a.dat")
    home.deliver("b.dat")
    assert home.run()["held"] == 2
    home.deliver("a.txt")
    home.run()
    assert home.versions() == [("a", 1)]
    home.run(prepare=partial(faults.shift_clock, 3601))
    assert home.versions() == [("a", 1), ("b", 1)]


def test_a_product_that_stays_incomplete_is_flagged(home):
    home.configure(THREE_KINDS)
    home.deliver("a.dat")
    home.run()
    assert not home.products()["a"]["overdue"]
    later = home.cli("products", prepare=partial(faults.shift_clock, 3601))
    assert "missing header; overdue" in later.out


def test_a_busy_chain_exits_3_and_a_stopped_one_resumes(site):
    site.plugin(GATE)
    site.configure(sip="gate")
    site.deliver_many(40)
    site.write("hold")
    running = site.start("run")
    wait_for((site / "holding").exists)
    assert "busy" in site.cli("run", status=3).err

    stopping = site.start("stop", "inbox")
    wait_for(lambda: site.products("--sip-state", "SCHEDULED_INTERRUPTED"))
    (site / "hold").unlink()
    stopping.expect(0)
    running.expect(130)
    left = {sip for _, sip in site.states().values()}
    assert "SCHEDULED_INTERRUPTED" in left
    assert "SCHEDULED" not in left

    site.run()
    assert site.versions() == [(f"{number:05}.dat", 1) for number in range(40)]


def be_slow_to_see_a_stop():
    faults.inject(run, "_watch_for_stop", lambda *_: None)


def test_a_run_that_a_stop_leaves_with_no_work_says_that_it_was_stopped(home):
    home.plugin(GATE)
    home.configure(sip="gate")
    home.deliver_many(40)
    hold = home.write("hold")
    running = home.start("run", prepare=be_slow_to_see_a_stop)
    wait_for((home / "holding").exists)
    home.start("stop", "inbox")
    wait_for(lambda: home.products("--sip-state", "SCHEDULED_INTERRUPTED"))
    hold.unlink()
    assert "It was stopped" in running.expect(130).out

    home.run()
    assert home.versions() == [(f"{number:05}.dat", 1) for number in range(40)]


NAMES = [
    f"{product}{variant}.{ending}"
    for product in "abc"
    for variant in "12"
    for ending in ("dat", "hdr", "txt")
]


def scan_in_order(order, batch_size):
    walk = Walk.files
    faults.inject(
        Walk,
        "files",
        lambda self: iter(sorted(walk(self), key=lambda file: order.index(file.name))),
    )
    faults.use_batches_of(batch_size)


def outcome(folder, names, batch_size):
    home = Home(folder)
    home.configure(THREE_KINDS, product=BY_PREFIX)
    for name in names:
        home.deliver(name)
    home.start("run", prepare=partial(scan_in_order, names, batch_size)).wait()
    products = {
        k: (it["state"], it["sipState"], it["missing"]) for k, it in home.products().items()
    }
    aips = {
        (aip["providerId"], aip["version"]): [it["filename"] for it in data_objects(aip)]
        for aip in home.aips()
    }
    return products, aips


@settings(max_examples=60 if IS_LONG else 8)
@given(st.lists(st.sampled_from(NAMES), unique=True, min_size=4), st.integers(1, 5), st.randoms())
@pytest.mark.slow
def test_products_do_not_depend_on_order_or_batch_size(tmp_path_factory, names, size, random):
    expected = outcome(tmp_path_factory.mktemp("plain"), sorted(names), 1000)
    assert set(expected[0]) == {name[0] for name in names}
    assert all(version == 1 for _, version in expected[1])
    order = random.sample(names, len(names))
    assert outcome(tmp_path_factory.mktemp("shuffled"), order, size) == expected


def test_a_file_that_its_sender_removed_is_not_lost_to_a_later_sibling(home):
    kind = {"paths": "incoming", "count": {"max": 13}}
    home.configure(files={"band": kind}, product=BY_PREFIX, versioning="REPLACE")
    for name in ("a1", "a2"):
        path = home.deliver(name)
        home.run()
        path.unlink()
    assert sorted(home.restored("a")) == ["a1", "a2"]


def test_splitting_a_kind_makes_no_version(home):
    home.configure(WITH_NOTES, files={"data": {"paths": "incoming", "count": 2}})
    home.deliver("a.dat")
    home.deliver("a.txt")
    home.run()
    home.configure(WITH_NOTES)
    home.run()
    assert (home.states(), home.versions()) == ({"a": ("FINISHED", "INGESTED")}, [("a", 1)])


def test_a_renamed_chain_and_kind_still_complete_products_whose_files_were_deleted(home):
    home.configure(WITH_NOTES, post_process="delete")
    home.deliver("a.dat")
    home.run()
    kinds = dict(zip(("raw", "more"), WITH_NOTES["files"].values(), strict=True))
    home.configure(site={"chains": {"new": WITH_NOTES | {"settle": 0, "files": kinds}}})
    home.deliver("a.txt")
    home.run()
    assert sorted(home.restored("a")) == ["a.dat", "a.txt"]


@pytest.mark.parametrize("slip", [("*", "*.xml"), ("*.nc", "*.nc"), ("*", "*"), ("*.nc", "*")])
def test_correcting_globs_that_overlapped_is_enough(home, slip):
    def use(data, header):
        kinds = {"data": {"glob": data}, "header": {"glob": header, "type": "DESCRIPTION"}}
        home.configure(
            files={key: it | {"paths": "incoming"} for key, it in kinds.items()},
            product={"plugin": "filename", "remove_extension": True},
        )

    home.deliver("a.nc", "the data")
    home.deliver("a.xml", "the header")
    use(*slip)
    home.run(status=1 if "*" in slip else 0)
    use("*.nc", "*.xml")
    assert home.run()["neverArchived"] == 0
    assert home.restored("a") == {"a.nc": b"the data", "a.xml": b"the header"}
    held = [it["dataObject"] for it in home.aips()[-1]["properties"]["contentInformations"]]
    types = [(it["filename"], it["regardsDataType"]) for it in held]
    assert types == [("a.nc", "RAWDATA"), ("a.xml", "DESCRIPTION")]


def test_a_deleted_product_comes_back_only_when_it_is_delivered_again(home):
    path = home.deliver("a")
    home.run()
    home.cli("delete", "a", "--yes")
    path.chmod(0o600)
    assert home.run()["ingested"] == 0
    home.deliver("a")
    home.run()
    assert home.versions() == [("a", 2)]


def test_shortening_the_wait_releases_held_products(home):
    home.deliver("a.dat")
    for wait, ingested in (("30d", 0), ("0s", 1)):
        home.configure(WITH_NOTES, wait_for_optional=wait)
        assert home.run()["ingested"] == ingested


def keep_transitions(most):
    faults.inject(lifecycle, "MOST_TRANSITIONS", most)


def test_the_history_of_a_product_that_keeps_changing_stays_bounded(site):
    for number in range(3):
        site.deliver("a", f"content {number}")
        site.run(prepare=partial(keep_transitions, 4))
    (explained,) = site.json("explain", "a")
    states = [it["sipState"] for it in explained["history"]]
    assert states == ["INGESTED", "SCHEDULED", "SUBMITTED", "INGESTED"]
    assert explained["droppedTransitions"] == 5
    assert "leaves out its 5 oldest lines" in site.cli("explain", "a").out
