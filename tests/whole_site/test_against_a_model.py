"""Random lives of a folder, compared with a model of what the archive must then hold."""

import hashlib
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule

from dataprovider.acquisition import starts, stopping
from tests.conftest import IS_LONG
from tests.support import faults
from tests.support.home import GATE, WITH_NOTES, Home
from tests.support.sips import data_objects

pytestmark = pytest.mark.slow

names = st.sampled_from(["a.dat", "a.txt", "b.dat", "b.txt"])


def stop_after_the_scan():
    scan = starts.scan

    def scan_and_stop(run):
        scan(run)
        stopping.stop(run.db, run.name)
        run.stop.set()

    faults.inject(starts, "scan", scan_and_stop)


class Folder(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.temporary = tempfile.TemporaryDirectory()
        self.home = Home(Path(self.temporary.name).resolve())
        self.home.plugin(GATE)
        self.home.configure(WITH_NOTES, sip="gate")
        self.on_disk = {}  # name: path
        self.archived = {"a": [], "b": []}  # the checksums of each version's files, by name
        self.unsent = (
            set()
        )  # scanned, and not yet archived: removing these is another test's matter
        self.is_broken = False
        # Other bytes in another folder are another delivery, which is another test's matter.
        self.moved, self.written = set(), set()
        self.last_path = {}

    @rule(name=names, content=st.sampled_from([b"", b"one", b"two"]))
    def write(self, name, content):
        if name not in self.moved:
            path = self.last_path.setdefault(name, self.home / "incoming" / name)
            self.on_disk[name] = path
            path.write_bytes(content)
            self.written.add(name)

    @precondition(lambda self: self.on_disk)
    @rule(data=st.data(), folder=st.sampled_from(["", "x", "y"]))
    def move(self, data, folder):
        name = data.draw(st.sampled_from(sorted(self.on_disk)))
        if name not in self.written:
            (self.home / "incoming" / folder).mkdir(exist_ok=True)
            self.on_disk[name] = self.on_disk[name].rename(self.home / "incoming" / folder / name)
            self.last_path[name] = self.on_disk[name]
            self.moved.add(name)

    @rule(name=names)
    def remove(self, name):
        if name in self.on_disk and name not in self.unsent:
            self.on_disk.pop(name).unlink()

    @rule()
    def run_and_stop(self):
        self.home.start("run", prepare=stop_after_the_scan).expect(130)
        self.unsent |= set(self.on_disk)

    @rule()
    def run_with_a_broken_plugin(self):
        broken = self.home.write("broken", "a b")
        self.home.start("run").wait()
        broken.unlink()
        self.unsent |= set(self.on_disk)
        self.is_broken = True

    @rule()
    def run(self):
        self.home.run()
        if self.is_broken:
            self.home.cli("restart-errors")
        self.is_broken, self.unsent = False, set()
        self.moved, self.written = set(), set()
        for product, versions in self.archived.items():
            files = dict(versions[-1]) if versions else {}
            for name, path in self.on_disk.items():
                if name.startswith(product):
                    files[name] = hashlib.md5(path.read_bytes()).hexdigest()
            if f"{product}.dat" in files and [files] != versions[-1:]:
                versions.append(files)
        found = {"a": [], "b": []}
        for aip in self.home.aips():
            found[aip["providerId"]].append(
                {it["filename"]: it["checksum"] for it in data_objects(aip)}
            )
        assert found == self.archived

    def teardown(self):
        try:
            self.run()
            self.home.cli("verify")
        finally:
            self.home.close()
            self.temporary.cleanup()


TestFolder = Folder.TestCase
TestFolder.settings = settings(max_examples=60 if IS_LONG else 4, stateful_step_count=20)
