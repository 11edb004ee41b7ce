"""Each piece of a small file's work is done once, and a command builds only what it uses."""

import json
import os
import subprocess
import sys
from collections import Counter
from functools import partial

import pytest

from dataprovider.acquisition.scan import arrivals
from dataprovider.content import checksums
from dataprovider.formats import json as our_json
from dataprovider.ingest import intake
from dataprovider.service import jobs
from tests.support import faults


def note_calls(owner, name, about):
    """Appends a line to the file `calls` for each call that `about` describes, in any process."""
    original = getattr(owner, name)

    def noting(*arguments, **options):
        if subject := about(*arguments):
            with open("calls", "a") as calls:
                print(json.dumps([name, subject, os.getpid()]), file=calls)
        return original(*arguments, **options)

    faults.inject(owner, name, noting)


def calls_in(home):
    return [json.loads(line) for line in (home / "calls").read_text().splitlines()]


def note_opens_and_parses():
    note_calls(os, "open", lambda path, *_: "/incoming/a" in str(path) and "source")
    for name in ("parse", "loads"):
        note_calls(our_json, name, lambda data, *_: b'"sip"' in data and "request")


def test_a_file_is_opened_once_to_be_examined_and_its_request_is_parsed_once(home):
    home.deliver("a")
    assert home.run(prepare=note_opens_and_parses)["ingested"] == 1
    # The second opening is the ingest's, which copies the file.
    assert Counter(subject for _, subject, _ in calls_in(home)) == {"source": 2, "request": 1}


def note_the_work_of_each_process():
    note_calls(jobs.SiteWorkers, "run", lambda self, job, name, *_: name)
    note_calls(checksums, "checksums_of", lambda *_: "hashing")
    note_calls(intake, "_record", lambda *_: "granting")


@pytest.mark.slow
def test_the_parent_of_a_large_run_neither_hashes_nor_grants(home):
    home.configure({"files": {"data": {"paths": "incoming", "mime_type": "text/plain"}}})
    home.deliver_many(2000)
    assert home.run(prepare=note_the_work_of_each_process)["ingested"] == 2000
    calls = calls_in(home)
    (parent,) = {pid for name, _, pid in calls if name == "run"}
    in_the_parent = Counter(subject for _, subject, pid in calls if pid == parent)
    assert in_the_parent["granting"] == in_the_parent["answer"] == 0
    assert in_the_parent["hashing"] < 1000  # The first batches are small, and are done there.


def wait_at_most(moment):
    faults.inject(arrivals, "LONGEST_WAIT", -1)  # So the run makes no second look.
    faults.inject(arrivals, "_A_MOMENT", moment)


@pytest.mark.slow
@pytest.mark.parametrize(("moment", "ingested"), [(60, 1), (0, 0)])
def test_a_look_that_is_a_moment_early_waits(home, moment, ingested):
    home.configure(settle="3s" if moment else "60s")
    home.deliver("a")
    assert home.run(prepare=partial(wait_at_most, moment))["ingested"] == ingested


@pytest.mark.slow
@pytest.mark.parametrize("command", ["status", "aips"])
def test_a_command_that_only_reads_builds_no_ingest_and_no_workers(home, command):
    home.deliver("a")
    home.run()
    code = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules));"
        "from dataprovider.cli import main; main()"
    )
    shown = subprocess.check_output([sys.executable, "-c", code, command], cwd=home.folder)
    loaded = set(shown.decode().split())
    assert "dataprovider.service.site" in loaded
    heavy = ("ingest.worker", "workers.pool", "acquisition.steps", "service.tasks")
    assert [name for name in heavy if f"dataprovider.{name}" in loaded] == []
