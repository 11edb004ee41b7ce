"""Every file in a scan path is archived, or is counted and has a reason."""

import json
import os
import unicodedata

import pytest

from dataprovider.ingest import worker
from tests.support import faults
from tests.support.commands import wait_for
from tests.support.home import GATE, ONE_KIND, THREE_KINDS
from tests.support.sips import sip, submit

pytestmark = pytest.mark.slow

LITTER = [
    "Thumbs.db",
    "DESKTOP.INI",
    "~$x.docx",
    "a.TMP",
    "b.Part",
    "a:Zone.Identifier",
    ".DS_Store",
]
COMPOSED, DECOMPOSED = (unicodedata.normalize(form, "été") for form in ("NFC", "NFD"))


def left_out(home):
    listed = home.json("files", "--left-out")
    return {os.path.relpath(it["path"], home / "incoming"): it["reason"] for it in listed}


def test_check_points_out_a_glob_that_takes_none_of_the_files_there(home):
    home.configure({"files": {"data": {"paths": "incoming", "glob": "*.nc"}}})
    home.deliver("Thumbs.db")
    assert "Warning" not in home.cli("check").out
    home.deliver("a.nc4")
    assert "a.nc4 is left out" in home.cli("check").out
    home.deliver("b.nc")
    assert "left out" not in home.cli("check").out


def test_check_points_out_the_glob_of_any_kind_in_a_shared_folder(home):
    globs = {"data": "*.nc", "header": "*.xlm"}
    files = {key: {"paths": "incoming", "glob": it} for key, it in globs.items()}
    home.configure(THREE_KINDS | {"files": files})
    home.deliver("a.nc")
    assert "left out" not in home.cli("check").out
    home.deliver("a.xml")
    assert "No file of header is there" in home.cli("check").out


def test_check_gives_each_idle_kind_its_own_example_and_reason(home):
    globs = {"data": "*.nc, *.h5", "header": "*.xlm", "browse": "*.pgn"}
    files = {key: {"paths": "incoming", "glob": it} for key, it in globs.items()}
    home.configure(THREE_KINDS | {"files": files})
    for name in ("a.nc", "a.xml", "a.png"):
        home.deliver(name)
    said = " ".join(home.cli("check").out.split())
    assert "a.xml is left out: it does not match *.xlm." in said
    assert "a.png is left out: it does not match *.pgn." in said


def test_a_file_that_fails_in_another_way_when_restarted_is_counted_once(home):
    home.configure(validate={"plugin": "mime_type", "accept": "image/*"})
    home.deliver("a.txt", "plain words")
    home.run(status=1)
    home.environment["MAGIC"] = str(home / "missing")
    assert len(home.json("restart-errors", status=1)[0]["failures"]) == 1


def test_status_says_what_starts_a_chain_with_no_schedule(home):
    home.configure()
    assert "next on request" in home.cli("status").out
    home.configure(watch=True)
    assert "next when a file comes" in home.cli("status").out


def test_litter_is_left_out_in_any_letter_case_unless_it_is_asked_for(home):
    for name in ("a.jpg", *LITTER, "@eaDir/a.jpg/THUMB.jpg", "#recycle/a", "$RECYCLE.BIN/a"):
        home.deliver(name)
    report = home.run()
    assert (report["ingested"], report["leftOut"]) == (1, 10)
    assert left_out(home)["@eaDir"] == "it matches @eadir, which is ignored as litter"
    home.configure(files={"data": {"paths": "incoming", "glob": "*.TMP"}})
    assert home.run()["ingested"] == 1


def test_files_that_no_chain_takes_are_counted_once_and_listed(site):
    other = {"settle": 0, "files": {"data": {"paths": "incoming/theirs", "recursive": False}}}
    inbox = THREE_KINDS | {"settle": 0, "validate": "marker_file", "post_process": "acknowledge"}
    site.configure(site={"chains": {"inbox": inbox, "other": other}})
    for name in ("a.dat", "a.hdr", "a.done", "B.DAT", "c.pdf", "theirs/d.pdf", "theirs/in/e.pdf"):
        site.deliver(name)
    (site / "incoming/link").symlink_to("theirs")
    assert "4 files that no chain takes" in site.cli("run").out
    listed = left_out(site)
    assert "does not match *.dat. It would, but for its letter case" in listed["B.DAT"]
    assert listed["c.pdf"] == "it does not match *.dat or *.hdr or *.txt"
    assert sorted(listed) == ["B.DAT", "c.pdf", "link", "theirs/in/e.pdf"]
    assert [it["leftOut"] for it in site.json("status")] == [4, 0]
    assert "Left out  4 files" in site.cli("status").out
    assert "Left out: 4" in site.web("web").get("/").text


@pytest.mark.parametrize(
    ("glob", "said"), [("\u201c*.nc\u201d", "curly quotes"), ("*.nc, *.h5", "Write a list")]
)
def test_the_likely_mistake_in_a_glob_is_named(home, glob, said):
    home.configure(files={"data": {"paths": "incoming", "glob": glob}})
    home.deliver("a.nc")
    assert said in left_out(home)["a.nc"]
    assert said in home.cli("check").out


def test_a_sip_file_whose_ref_looks_like_our_own_fails_alone(home):
    home.configure(sip="sip_file")
    ref = {"url": f"file://{home.folder}/incoming/work/sips/gone.json", "checksum": "0" * 32}
    lost = {"id": "lost", "ipType": "DATA", "ref": ref | {"algorithm": "MD5"}}
    home.deliver("lost.json", json.dumps(lost))
    home.deliver("sound.json", json.dumps({"id": "sound", "ipType": "DATA", "properties": {}}))
    (report,) = home.json("run", status=1)
    assert report["ingested"] == 1
    assert [it["error"].partition(":")[0] for it in report["failures"]] == ["FILE_MISSING"]


def test_features_without_files_and_files_without_features(home):
    scan = {"plugin": "geojson_features", "feature_id": "name"}
    home.configure(files={"data": {"paths": "incoming", "scan": scan}}, sip="sip_file")
    features = [{"type": "Feature", "geometry": None, "properties": {"name": it}} for it in "ab"]
    home.deliver("all.geojson", json.dumps({"type": "FeatureCollection", "features": features}))
    for name in ("a.dat", "c.dat"):
        home.deliver(name)
    assert [home.run()["leftOut"] for _ in range(2)] == [2, 2]
    assert left_out(home) == {
        "all.geojson": 'its feature "b" has no file: see `allow_empty`',
        "c.dat": 'no feature beside it is named "c"',
    }
    assert "It is archived as URN" in home.cli("explain", "incoming/a.dat").out


def test_both_ways_to_write_an_accent_are_one_product(home):
    home.configure(THREE_KINDS)
    home.deliver(f"{DECOMPOSED}.dat")
    home.deliver(f"{COMPOSED}.hdr")
    home.run()
    assert home.versions() == [(COMPOSED, 1)]
    assert len(home.restored(DECOMPOSED)) == 2


def as_it_was_released():
    from dataprovider.acquisition.validation import naming

    faults.inject(naming, "_keep_known_spellings", lambda *_: None)


def test_a_product_that_exists_keeps_its_name(home):
    home.configure(THREE_KINDS)
    home.deliver(f"{DECOMPOSED}.dat")
    home.run(prepare=as_it_was_released)
    home.deliver(f"{COMPOSED}.hdr")
    home.run()
    assert home.versions() == [(DECOMPOSED, 1)]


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


def test_a_restart_counts_once_the_invalid_file_of_a_failed_product(home):
    home.plugin(GATE)
    home.configure(sip="gate", validate={"plugin": "size", "min": 1})
    home.write("broken", "a")
    home.deliver("a", "first")
    home.run(status=1)
    home.deliver("a", "")
    home.run(status=1)
    (report,) = home.json("restart-errors", status=1)
    assert [it["state"] for it in report["failures"]] == ["INVALID", "GENERATION_ERROR"]


def test_stop_says_when_no_scan_was_under_way(home):
    assert "No scan was under way." in home.cli("stop", "inbox").out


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


def test_explain_names_the_mandatory_file_that_came_and_was_rejected(home):
    home.configure(THREE_KINDS, validate={"plugin": "size", "min": 1})
    home.deliver("day/scene.dat")
    home.deliver("day/scene.hdr", "")
    home.run(status=1)
    for subject in ("scene", "scene.dat"):
        said = home.cli("explain", subject).out
        assert "scene.hdr has come, and is INVALID: size: 0 bytes" in said
        assert "Deliver the missing" not in said
    assert "Did you mean scene" in home.cli("explain", "Scen", status=2).err


def test_explain_takes_a_provider_id(home):
    home.plugin(GATE.replace("return sip", "sip.id = 'id-of-' + sip.id"))
    home.configure(ONE_KIND, sip="gate")
    home.deliver("a")
    home.run()
    submit(home, sip("by hand", home / "missing"), status=1)
    assert home.json("explain", "id-of-a")[0]["name"] == "a"
    assert "FILE_MISSING" in home.cli("explain", "by hand").out


def test_explain_tells_of_a_damaged_copy_until_it_is_repaired(home):
    home.deliver("a.dat")
    home.run()
    next(it for it in home.stored() if it.name == "a.dat").write_text("rotten")
    home.cli("verify", status=1)
    for subject in ("a.dat", "incoming/a.dat"):
        (told,) = home.json("explain", subject)
        assert "a.dat is altered in Local" in told["why"]
        assert "verify --repair" in told["next"]
    home.cli("verify", "--repair")
    assert home.json("explain", "a.dat")[0]["next"] == "Nothing to do."


def test_explain_asks_for_a_run_when_nothing_is_left_to_answer(home):
    home.configure(watch=True)
    home.deliver("a")
    service = home.serve("acquisition")
    wait_for(lambda: home.states().get("a") == ("FINISHED", "SUBMITTED"))
    service.kill()
    wait_for(lambda: home.json("explain", "a")[0]["next"] == "Run `dataprovider run`.")
    home.run()
    assert home.versions() == [("a", 1)]


@pytest.mark.parametrize("rules", [None, "no rule at all\n", "", "# only a comment\n"])
@pytest.mark.parametrize(
    "kind", [{}, {"mime_type": "text/plain", "validate": [{"plugin": "mime_type"}]}]
)
def test_no_type_is_made_up_when_libmagic_has_no_rules(home, rules, kind):
    home.configure({"files": {"data": {"paths": "incoming", **kind}}})
    home.deliver("a.txt", "plain words")
    if rules is not None:
        (home / "own").write_text(rules)
    home.environment["MAGIC"] = str(home / "own")
    said = f"libmagic cannot load its rules. MAGIC is set to '{home / 'own'}'"
    assert said in home.cli("check", status=1).out
    home.cli("run", status=1)
    assert said in home.json("files", "--failed")[0]["error"]
    assert not home.aips()
    del home.environment["MAGIC"]
    home.cli("restart-errors")
    assert "text/plain" in str(home.aips()[0])
