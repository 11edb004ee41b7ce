"""Content that was overwritten or went before it was archived is listed."""

import pytest

from dataprovider.ingest import worker
from tests.support import faults
from tests.support.home import GATE
from tests.support.records import PARTS

pytestmark = pytest.mark.slow


def reasons_of_the_superseded(home):
    return [it["error"] for it in home.json("files", "--state", "SUPERSEDED")]


def die_before_storing():
    faults.inject(worker.IngestWorker, "store_next", lambda *_: faults.die())


def test_content_that_was_overwritten_while_its_request_waited_is_told_of(home, hook):
    home.configure(site={"notify": [hook.entry]})
    home.deliver("a", "first")
    home.cli("run", prepare=die_before_storing, status=-9)
    path = home.deliver("a", "the second")
    report = home.run()
    assert (report["ingested"], report["neverArchived"]) == (1, 1)
    assert [it["path"] for it in hook.of("file.failed")] == [str(path)]
    assert home.run()["neverArchived"] == 0


def test_content_that_went_while_its_request_waited_is_not_called_overwritten(home):
    home.configure(product={"plugin": "filename", "remove_extension": True})
    first = home.deliver("a.1", "first")
    home.cli("run", prepare=die_before_storing, status=-9)
    first.unlink()
    home.deliver("a.2", "the second")
    assert home.run()["neverArchived"] == 1
    assert reasons_of_the_superseded(home) == ["it went away before it was archived"]


@pytest.mark.parametrize(("mode", "status"), [("IGNORE", 0), ("INC_VERSION", 1)])
def test_content_that_was_overwritten_while_it_awaited_a_decision_is_listed(home, mode, status):
    home.configure(versioning="MANUAL")
    for text in ("1", "22", "333"):
        home.deliver("a", text)
        home.run()
    (request,) = home.json("requests", "--state", "WAITING_VERSIONING_MODE")
    home.cli("decide", request["requestId"], mode, status=status)
    home.run()
    assert set(reasons_of_the_superseded(home)) == {
        None,
        "it was overwritten before it was archived",
    }


def test_content_that_was_overwritten_before_it_was_archived_is_listed(home):
    home.plugin(GATE)
    home.configure(sip="gate", validate={"plugin": "size", "max": 9})
    for content, status in (("monday", 0), ("tuesday", 1), ("wednesday, too long", 1)):
        home.write("broken", "a" * status)
        home.deliver("a", content)
        home.run(status=status)
    home.write("broken", "")
    home.deliver("a", "thursday")
    assert home.run()["neverArchived"] == 2
    archived, failed, rejected = reasons_of_the_superseded(home)
    assert (archived, failed) == (None, "it was overwritten before it was archived")
    assert rejected.startswith(f"{failed}. It was INVALID: size: 19 bytes")


def test_a_failed_file_that_has_gone_is_no_failure_after_the_next_scan(home):
    home.configure(validate={"plugin": "size", "min": 1})
    path = home.deliver("a", "")
    home.run(status=1)
    path.unlink()
    home.run()
    assert home.json("status")[0]["failed"] == 0
    assert home.files()["a"]["error"].startswith(
        "it went away before it was archived. It was INVALID"
    )


def test_a_correction_is_acknowledged_after_the_scan_path_has_moved(home):
    def configure(path):
        kinds = {key: {"paths": path, "glob": f"*.{key}"} for key in ("dat", "hdr")}
        naming = {"plugin": "filename", "remove_extension": True}
        home.configure(files=kinds, product=naming, post_process=["acknowledge", "delete"])

    configure("incoming")
    home.deliver("a.dat")
    home.deliver("a.hdr")
    home.run()
    (home / "incoming").rename(home / "moved")
    configure("moved")
    corrected = home.write("moved/a.hdr", "corrected")
    assert (home.run()["ingested"], corrected.exists()) == (1, False)


@pytest.mark.parametrize(("name", "versions"), [("a1", [("a", 1), ("a", 2)]), ("a2", [("a", 2)])])
def test_a_product_goes_on_after_its_scan_path_was_renamed(home, name, versions):
    """Nothing shows that the new folder is the old one, so a namesake erases nothing."""
    count = 1 if name == "a1" else {"min": 1}
    for folder, delivered in (("incoming", "a1"), ("renamed", name)):
        kind = {"paths": folder, "count": count}
        home.configure(PARTS, files={"data": kind}, versioning="REPLACE", post_process="delete")
        home.write(f"{folder}/{delivered}")
        home.run()
        (home / folder).rmdir()
    assert (home.versions(), sorted(home.restored("a"))) == (versions, sorted({"a1", name}))
