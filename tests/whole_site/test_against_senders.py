"""Senders that pause, use names again, back-date, rename into place and drop litter.

At the end, all that a run could have seen is archived whole, or is listed with a reason.
"""

import json
import os
import shutil
from contextlib import closing, contextmanager

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.conftest import IS_LONG
from tests.support import in_process
from tests.support.home import Home

pytestmark = pytest.mark.slow

NAMES = st.sampled_from(["a.dat", "b.dat", "day/a.dat"])
LITTER = st.sampled_from(["Thumbs.db", "@eaDir/a.dat", "~$a.dat", "a.DAT", "._a.dat"])
WAYS = st.sampled_from(["in place", "kept open", "renamed", "too large"])
MOVES = st.one_of(
    st.tuples(st.just("begin"), NAMES, WAYS, st.sampled_from([None, 0, 4e9])),
    st.tuples(st.just("finish"), NAMES),
    st.tuples(st.just("litter"), LITTER),
    st.tuples(st.just("run")),
    st.tuples(st.just("run")),
)
TIDYING = st.sampled_from(["acknowledge", "delete", {"plugin": "move", "to": "done"}])


class Senders:
    def __init__(self, home, has_markers, removes):
        self.home, self.has_markers, self.removes = home, has_markers, removes
        self.under_way = {}  # by name, how to finish it
        self.count, self.whole, self.seen = 0, {}, {}

    def command(self, *arguments):
        result = in_process.command(*arguments, "--json", "-c", self.home / "chains.yaml")
        assert result.status in (0, 1), result.err
        return [json.loads(line) for line in result.out.splitlines()]

    def begin(self, name, way, mtime):
        self.finish(name)
        self.count += 1
        content = f"delivery {self.count} of {name}{' and more' * 9 * (way == 'too large')}."
        # Only a marker, or an open file that is to be removed, tells a pause from the end.
        is_told = self.has_markers or (way == "kept open" and self.removes)
        target = f"{name}.PART" if way == "renamed" or not is_told else name
        if self.has_markers and target == name and self.whole.get(name, "") not in ("", *self.seen):
            self.run()  # a marker that no run has met cannot be told from a new one
        file = (
            self.home.deliver(target, content[:5], mtime).open("a") if way == "kept open" else None
        )
        path = self.home.deliver(target, content[:5], mtime)

        def finish():
            with file or path.open("a") as stream:
                stream.write(content[5:])
            if mtime is not None:
                os.utime(path, (mtime, mtime))
            path.rename(self.home / "incoming" / name)
            if self.has_markers:
                self.home.deliver(f"{name}.done", str(self.count), mtime)
            self.whole[name] = content

        if target == name:
            self.whole.pop(name, None)
        self.under_way[name] = finish

    def finish(self, name):
        self.under_way.pop(name, lambda: None)()

    def litter(self, name):
        self.home.deliver(name, "litter")

    def run(self):
        self.seen |= {content: name for name, content in self.whole.items()}
        self.command("run")

    def check(self):
        archived = [it.read_text() for it in self.home.stored() if it.suffix == ".dat"]
        assert sorted(archived) == sorted(it for it in self.seen if "more" not in it)
        listed = [(it["path"], it["size"]) for it in self.command("files") if it["error"]]
        for content, name in (it for it in self.seen.items() if it[0] not in archived):
            listed.remove((str(self.home / "incoming" / name), len(content)))
        accounted = [
            it["path"] for it in (*self.command("files"), *self.command("files", "--left-out"))
        ]
        for path in (it for it in (self.home / "incoming").rglob("*") if it.is_file()):
            is_ours = path.suffix == ".done" or "ack_regards" in path.parts
            assert is_ours or any(map(path.is_relative_to, accounted)), path


@pytest.fixture
def folder(tmp_path):
    """One for all examples: each path gets a database engine, whose memory is never freed."""
    return tmp_path / "site"


@contextmanager
def emptied_afterwards(folder):
    try:
        yield
    finally:
        shutil.rmtree(folder)


@settings(max_examples=1000 if IS_LONG else 10, phases=list(Phase) if IS_LONG else [Phase.generate])
@given(st.booleans(), TIDYING, st.lists(MOVES, min_size=6, max_size=16))
def test_every_file_is_archived_whole_or_listed(folder, has_markers, tidying, moves):
    with emptied_afterwards(folder), closing(Home(folder)) as home:
        validate = [*["marker_file"] * has_markers, {"plugin": "size", "max": 50}]
        kind = {"paths": "incoming", "glob": "*.dat", "mime_type": "text/plain"}
        home.configure(files={"data": kind}, validate=validate, post_process=tidying)
        senders = Senders(home, has_markers, removes=tidying != "acknowledge")
        for move, *arguments in moves:
            getattr(senders, move)(*arguments)
        for name in list(senders.under_way):
            senders.finish(name)
        senders.run()
        senders.check()
