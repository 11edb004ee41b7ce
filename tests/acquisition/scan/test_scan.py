import os
import sys
import time
from datetime import UTC, datetime
from functools import partial

import pytest
from PIL import Image

from dataprovider.content import checksums
from tests.support import faults
from tests.support.home import THREE_KINDS
from tests.support.sips import data_objects


def year(number):
    return datetime(number, 1, 1, tzinfo=UTC).timestamp()


def since(home):
    return home.json("since", "inbox")[0]["since"]


def test_the_since_date_starts_as_configured_and_follows_the_newest_file(site):
    site.configure(files={"data": {"paths": {"path": "incoming", "since": "2020-01-01"}}})
    site.deliver("too old", mtime=year(2019))
    site.deliver("tie", mtime=year(2020))
    site.deliver("newest", mtime=year(2022))
    assert since(site) == "2020-01-01T00:00:00Z"
    assert site.run()["tooOld"] == 1
    assert list(site.products()) == ["newest", "tie"]
    assert since(site) == "2022-01-01T00:00:00Z"
    assert "older than the since-date" in site.cli("explain", "incoming/too old").out

    site.cli("since", "inbox", "--set", "2010-01-01")
    site.run()
    assert site.versions() == [("newest", 1), ("tie", 1), ("too old", 1)]
    site.cli("since", "inbox", "--reset")
    assert since(site) == "2020-01-01T00:00:00Z"


def test_the_since_date_never_passes_the_present(home):
    home.deliver("from the future", mtime=year(2300))
    assert home.run()["ingested"] == 1
    assert datetime.fromisoformat(since(home)).timestamp() <= time.time()


@pytest.mark.parametrize(("rule", "state"), [("acquire", "ACQUIRED"), ("SKIP", "SKIPPED")])
def test_a_late_file_is_taken_or_listed_and_a_tie_is_never_lost(home, rule, state):
    home.configure(late_files=rule)
    home.deliver("first", mtime=year(2022))
    home.run()
    home.deliver("late", mtime=year(2021))
    home.deliver("tie", mtime=year(2022))
    assert home.run()["late"] == (state == "SKIPPED")
    states = {name: it["state"] for name, it in home.files().items()}
    assert states == {"first": "ACQUIRED", "late": state, "tie": "ACQUIRED"}

    home.cli("since", "inbox", "--reset")
    home.run()
    assert len(home.aips()) == 3


def test_an_old_modification_time_does_not_settle_a_file(home):
    home.configure(settle="1h")
    home.deliver("a", mtime=year(2000))
    report = home.run()
    assert (report["arriving"], report["acquired"]) == (1, 0)
    assert home.files()["a"]["state"] == "IN_PROGRESS"
    assert home.run(prepare=partial(faults.shift_clock, 3601))["ingested"] == 1


def test_a_run_waits_once_for_young_files(home):
    home.configure(settle="1s")
    home.deliver("a")
    assert home.run()["ingested"] == 1


def test_an_edit_that_keeps_size_and_modification_time_is_seen(home):
    home.deliver("a", "one", mtime=year(2020))
    home.run()
    home.deliver("a", "two", mtime=year(2020))
    home.run()
    assert home.restored("a") == {"a": b"two"}


def forbid_reading():
    open_regular = checksums.open_regular

    def refuse_deliveries(path, flags=0):
        assert "/incoming/" not in path
        return open_regular(path, flags)

    faults.inject(checksums, "open_regular", refuse_deliveries)


def test_a_known_file_is_never_read_again(home):
    home.deliver("a")
    home.run()
    assert home.run(prepare=forbid_reading)["seen"] == 1


def test_a_file_that_changes_while_it_is_read_is_looked_at_again(home):
    home.plugin("""
        from dataprovider import Plugin, hookimpl
        class Meddle(Plugin, name="meddle"):
            @hookimpl
            def validate_file(self, file):
                if file.size == 4:
                    file.path.write_text("half and the rest")
    """)
    home.configure(validate="meddle")
    home.deliver("a", "half")
    home.run()
    home.run(prepare=partial(faults.shift_clock, 5))
    assert home.versions() == [("a", 1)]
    assert home.restored("a") == {"a": b"half and the rest"}


def test_only_regular_files_count_and_our_own_folders_are_not_entered(home):
    home.configure(files={"data": {"paths": ".", "ignore": "chains.yaml"}})
    target = home.deliver("file")
    (home / "incoming/link").symlink_to(target)
    (home / "incoming/to folder").symlink_to(home / "incoming")
    (home / "incoming/dangling").symlink_to("nowhere")
    (home / "incoming/loop").symlink_to("loop")
    os.mkfifo(home / "incoming/pipe")
    home.run()
    home.run()
    assert home.versions() == [("incoming/file", 1), ("incoming/link", 1)]


def test_globs_ignores_and_recursion(home):
    kinds = {
        "flat": {"paths": "incoming", "glob": "*.{a,b}", "recursive": False},
        "deep": {"paths": "incoming", "glob": "x/**/*.c"},
        "named": {"paths": "incoming", "scan": {"plugin": "regex", "pattern": r"\d+"}},
    }
    home.configure(files=kinds, product="filename")
    for name in "1.a 2.b x/3.a x/y/z/4.c 5.c x/6.c.part x/.hidden/7.c y/88 y/88x".split():  # noqa: SIM905
        home.deliver(name)
    home.run()
    assert sorted(home.files()) == ["1.a", "2.b", "4.c", "88"]
    assert "`recursive` is false" in home.cli("explain", "incoming/x/3.a").out


def test_a_missing_folder_is_a_failure_that_stops_no_other_path(home):
    home.configure(files={"data": {"paths": ["absent", "incoming"]}})
    home.deliver("a")
    report = home.run(status=1)
    assert (report["ingested"], report["failed"]) == (1, 1)
    assert report["failures"][0]["subject"].endswith("absent")
    assert [it["since"] is None for it in home.json("since", "inbox")] == [True, False]
    assert "absent" in home.cli("check", status=1).out


AWKWARD = [
    "a b",
    "100%25",
    "#1",
    "what?",
    "two\nlines",
    "x" * 255,
    "caf\u00e9",
    "\x1b[2J",
    "'; --",
    "\\",
]
if sys.platform == "linux":  # macOS refuses or changes these
    AWKWARD += [os.fsdecode(b"caf\xe9"), "the\u0301", "\uffff"]


def test_awkward_names_and_empty_files_come_back_exactly(site):
    contents = {name: f"{name!a}".encode() for name in AWKWARD} | {"empty": b""}
    for name, content in contents.items():
        site.deliver(name, content)
    assert site.run()["ingested"] == len(contents)
    assert site.run()["scanned"] == 0
    restored = {}
    for aip in site.aips():
        restored |= site.restored(aip["id"])
        assert data_objects(aip)[0]["locations"][0]["url"].isascii()
    assert restored == contents
    listed = site.cli("products").out
    assert "\x1b" not in listed
    assert listed.count("\n") == len(contents) + 1
    site.cli("verify")


def test_a_rejected_file_is_invalid_and_one_that_a_plugin_trips_over_is_an_error(home):
    home.plugin("""
        from dataprovider import Plugin, hookimpl
        class Picky(Plugin, name="picky"):
            @hookimpl
            def validate_file(self, file):
                print("chatter, which must not spoil --json")
                return {"good": None, "bad": "it smells"}[file.name]
    """)
    home.configure(validate="picky")
    for name in ("good", "bad", "odd"):
        home.deliver(name)
    assert home.run(status=1)["failed"] == 2
    files = home.files()
    assert (files["bad"]["state"], files["bad"]["error"]) == ("INVALID", "picky: it smells")
    assert (files["odd"]["state"], files["odd"]["error"]) == (
        "ERROR",
        "plugin picky failed: KeyError: 'odd' (plugins/site.py:7)",
    )
    assert "2 failures from earlier runs" in home.cli("run").out

    home.configure()
    assert home.json("restart-errors")[0]["ingested"] == 2


def test_a_passing_input_error_is_retried_with_back_off(home):
    home.plugin("""
        import os
        from dataprovider import Plugin, hookimpl
        class Flaky(Plugin, name="flaky"):
            @hookimpl
            def validate_file(self, file):
                if os.path.exists("outage"):
                    raise OSError(5, "Input/output error")
    """)
    home.configure(validate="flaky")
    home.deliver("a")
    outage = home.write("outage")
    home.run(status=1)
    for minute in range(1, 8):
        home.run(status=1, prepare=partial(faults.shift_clock, 600 * minute))
    outage.unlink()
    assert home.run(prepare=partial(faults.shift_clock, 4210))["ingested"] == 0
    assert home.run(prepare=partial(faults.shift_clock, 4800))["ingested"] == 1
    assert len(home.json("sessions")) <= 2


def test_types_are_detected_and_images_measured(home):
    Image.new("RGB", (30, 20)).save(home / "incoming/picture.png")
    home.deliver("broken.png", (home / "incoming/picture.png").read_bytes()[:18])
    home.deliver("text", "plain words\n")
    home.run()
    syntaxes = {
        aip["providerId"]: aip["properties"]["contentInformations"][0]["representationInformation"][
            "syntax"
        ]
        for aip in home.aips()
    }
    assert syntaxes["picture.png"] == {"mimeType": "image/png", "width": 30, "height": 20}
    assert syntaxes["text"] == {"mimeType": "text/plain"}
    assert "width" not in syntaxes["broken.png"]


def hide_the_systems_libmagic():
    import ctypes.util

    ctypes.util.find_library = lambda name: None
    load = ctypes.CDLL.__init__

    def without_it(self, name, *arguments, **options):
        if "libmagic" in str(name) and "pylibmagic" not in sys.modules:
            raise OSError(f"no {name}")
        load(self, name, *arguments, **options)

    ctypes.CDLL.__init__ = without_it


def test_types_are_detected_without_the_systems_libmagic(home):
    Image.new("RGB", (3, 2)).save(home / "incoming/a", "PNG")
    home.run(prepare=hide_the_systems_libmagic)
    assert "image/png" in home.cli("aips", "--json").out


def test_a_dry_run_shows_what_is_new_and_changes_nothing(home):
    home.configure(THREE_KINDS)
    home.deliver("a.dat")
    report = home.run("--dry-run")
    assert [(it["kind"], it["product"]) for it in report["files"]] == [("data", "a")]
    assert sorted(os.listdir(home.folder)) == ["chains.yaml", "incoming"]
    home.run()
    home.deliver("a.hdr")
    assert "1 file would be read" in home.cli("run", "--dry-run").out
    assert list(home.files()) == ["a.dat"]


def test_a_scan_path_that_leads_into_the_archive_is_refused(home):
    home.deliver("a")
    home.run()
    (home / "link").symlink_to("archive")
    home.configure(files={"data": {"paths": "link"}})
    assert "leads into" in home.run(status=1)["failures"][0]["error"]
    assert home.versions() == [("a", 1)]
