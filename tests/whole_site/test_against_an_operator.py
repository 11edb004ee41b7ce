"""Random lives of a site, with a sender, and an operator who does all that the manual allows.

It judges by the commands and by docs/archive.md, and knows almost nothing of the program's insides.
"""

import hashlib
import json
import os
import shutil
import sqlite3
import sys
import tempfile
import time
from contextlib import closing
from itertools import count
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from dataprovider.db.packing import unpacked
from tests.conftest import IS_LONG
from tests.support.in_process import back_up, backing_up_at, command, killed_command
from tests.support.sips import collection, sip

pytestmark = pytest.mark.slow

LIVES = int(os.environ.get("DATAPROVIDER_TEST_LIVES", 2000 if IS_LONG else 6))
SHARE = 100 if IS_LONG else LIVES  # lives to a test, so that pytest's workers share a long run
FOLDERS = ["in", "in/sub", "other"]
POST_PROCESSORS = [
    "delete",
    {"plugin": "move", "to": "done"},
    {"plugin": "command", "command": "rm"},
]

RULES = [None, {"keep": 1}, {"keep": 2}, {"versions": 1}, {"keep": 2, "versions": 2}]  # in days

folders = st.sampled_from(["in", "in", *FOLDERS])
names = st.sampled_from(["p1.dat", "p1.dat", "p2.dat", "p.txt", "q1.dat"])
storages = st.sampled_from("AB")
chain_settings = st.fixed_dictionaries(
    {
        "versioning": st.sampled_from(["REPLACE", "REPLACE", "INC_VERSION", "IGNORE", "MANUAL"]),
        "post_process": st.sampled_from(
            [*POST_PROCESSORS, ["acknowledge", "delete"], "acknowledge", []]
        ),
        "storages": st.sampled_from([["A", "B"], ["A"], ["B"]]),
        "count": st.sampled_from([{"min": 1}, 1]),
        "checksum": st.sampled_from(["MD5", "MD5", "SHA-256"]),
    }
)


AS_MD5 = {}  # so that a content has one name, whichever checksum its chain has


class Delivery(NamedTuple):
    checksum: str
    folder: str
    name: str


def written(limits):
    return {key: f"{it}d" if key == "keep" else it for key, it in limits.items()}


def md5(path):
    checksum = hashlib.md5(content := path.read_bytes()).hexdigest()
    AS_MD5[hashlib.sha256(content).hexdigest()] = checksum
    return checksum


def checksums_in(aip):
    listed = (it["dataObject"]["checksum"] for it in aip["properties"]["contentInformations"])
    return frozenset(AS_MD5.get(it, it) for it in listed)


class Life(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        # The same path in each life of one process, whose database engine is then used again.
        scratch = "/dev/shm" if os.path.isdir("/dev/shm") else tempfile.gettempdir()
        self.root = Path(scratch).resolve() / f"dataprovider-life-{os.getpid()}"
        self.root.mkdir()
        self.site, self.backup = self.root / "site", self.root / "backup.db"
        for folder in FOLDERS:
            (self.site / folder).mkdir(parents=True)
        self.disks = {name: self.root / name for name in "AB"}
        self.unmounted, self.chains, self.numbers = None, {}, count()
        self.is_current = True  # as far as the operator knows, the database lacks nothing
        self.deliveries = []
        self.removed = set()  # the contents that we removed from a source
        self.given_up = set()  # those that the operator deleted
        self.contents = {}  # of every version that a storage has ever had a record of
        self.deleted = {}  # for each deleted version, how many changes the sender had made by then
        self.changes, self.keep = 0, 0
        self.has_replaced = self.has_had_room_for_one = False
        self.is_checked = False  # with `get`, since the last command
        self.renamings = 0  # of chain a
        self.wiped = None  # the storage that is retired, and whose disk is empty
        self.by_hand = []  # the contents that a client has submitted, in order
        self.replacing = set()  # those of them that may have been stored under REPLACE
        self.held = set()  # the URNs of the versions that the operator has held
        self.flagged = set()  # those that the operator has edited
        self.rule = None  # the retention of the collection that chain a feeds
        self.confirmed = None  # the rule that may be applied unasked
        self.expired = set()
        self.ahead = 0  # The clock has jumped this many seconds.

    # What the operator has to hand

    @property
    def database(self):
        return self.site / ".dataprovider/dataprovider.db"

    def configure(self):
        chains = {}
        for name, chosen in self.chains.items():
            paths = ["in", "other"] if name == "a" else ["other"]
            *formerly, now = self.names_of_a() if name == "a" else [name]
            chains[now] = {key: value for key, value in chosen.items() if key != "count"} | {
                "formerly": formerly,
                "collection": f"of_{name}",
                "storages": self.usable(chosen["storages"]),
                "settle": 0,
                "files": {
                    "data": {"paths": paths, "glob": "*.dat", "count": chosen["count"]},
                    "notes": {"paths": paths, "glob": "*.txt", "mandatory": False},
                },
                "product": {"plugin": "filename", "prefix": name, "max_length": 2},
            }
            self.has_replaced |= chosen["versioning"] == "REPLACE"
            self.has_had_room_for_one |= chosen["count"] == 1
        disks = {name: str(path) for name, path in self.disks.items()}
        site = {"storages": disks, "chains": chains, "keep_deleted": self.keep}
        site["collections"] = {"of_a": {"retention": self.rule and written(self.rule)}}
        (self.site / "chains.yaml").write_text(json.dumps(site))

    def names_of_a(self):
        return ["a", *(f"a{number}" for number in range(self.renamings))]

    def usable(self, wanted):
        return [it for it in wanted if it != self.wiped] or ["AB".replace(self.wiped, "")]

    def is_the_only_disk(self, name):
        """A site with neither this disk nor its state folder cannot be told from a new one.

        docs/reliability.md lists that as not covered, so no life loses both at once.
        """
        return self.wiped not in (None, name)

    def live(self):
        return self.listed("aips", "--all-versions")

    def ask(self, *arguments):
        with self.on_its_clock():
            return command(*arguments, "-c", self.site / "chains.yaml")

    def on_its_clock(self):
        now = time.time
        return patch("time.time", lambda: now() + self.ahead)

    def act(self, *arguments, dies_at=None):
        before = self.sources()
        self.is_checked = False
        if dies_at:
            with self.on_its_clock():
                result = killed_command(dies_at, *arguments, "-c", self.site / "chains.yaml")
            self.is_current = False
        else:
            result = self.ask(*arguments)
        self.removed |= before - self.sources()
        self.note_what_has_expired(is_allowed=arguments[0] == "expire" or self.may_expire())
        return result

    def may_expire(self):
        limits = (self.rule or {}).items()
        return bool(limits) and all((self.confirmed or {}).get(key, 99) <= it for key, it in limits)

    def note_what_has_expired(self, is_allowed):
        """The record of an expiry may reach a storage long after it, so the catalogue is asked."""
        if not (self.rule or self.confirmed) or not self.database.exists():
            return
        with closing(sqlite3.connect(self.database)) as database:
            stored = database.execute("SELECT deletion FROM aips WHERE deletion IS NOT NULL")
            deletions = [json.loads(unpacked(data)) for (data,) in stored]
        for deletion in (it for it in deletions if it.get("expired")):
            record = deletion["record"]
            if (event := (record["aip"]["id"], record["revision"])) not in self.expired:
                assert is_allowed, "a version expired under a rule that was not confirmed"
                self.expired.add(event)
                self.given_up |= {
                    AS_MD5.get(it["checksum"], it["checksum"]) for it in record["files"]
                }

    def listed(self, *arguments):
        return [json.loads(line) for line in self.ask(*arguments, "--json").out.splitlines()]

    def sources(self):
        paths = (it for folder in FOLDERS for it in (self.site / folder).iterdir())
        return {md5(it) for it in paths if it.is_file()}

    def disk(self, name):
        return self.root / "away" if name == self.unmounted else self.disks[name]

    def records(self):
        for name in self.disks:
            for path in self.disk(name).glob("*/*/*/*/aips/*.json"):
                if (text := path.read_text()) and "rotten" not in text:
                    yield name, path, json.loads(text)

    # The sender

    @initialize(a=chain_settings, b=chain_settings, keep=st.sampled_from(["1h", "1h", 0]))
    def begin(self, a, b, keep):
        self.keep = keep
        self.chains = {"a": a | {"storages": ["A", "B"]}, "b": b}
        self.configure()
        self.deliver("in", "p1.dat", then_run=True)
        self.edit_the_configuration("a", a)

    @rule(folder=folders, name=names, then_run=st.booleans())
    def deliver(self, folder, name, then_run):
        """Or edit, where the file is still there."""
        (path := self.site / folder / name).write_text(f"delivery {len(self.deliveries)}")
        self.deliveries.append(Delivery(md5(path), folder, name))
        self.changes += 1
        if then_run:
            self.run()

    @rule(folder=folders, name=names)
    def withdraw(self, folder, name):
        (self.site / folder / name).unlink(missing_ok=True)
        self.changes += 1

    # A client

    @rule(
        modes=st.lists(st.sampled_from(["MANUAL", "MANUAL", "REPLACE"]), min_size=1, max_size=3),
        storage=storages,
        is_late=st.booleans(),
    )
    def submit(self, modes, storage, is_late):
        """If the first file is late, its request fails, and a retry will succeed."""
        for mode in modes:
            (path := self.root / f"sent-{len(self.by_hand)}").write_text(path.name)
            self.by_hand.append(checksum := md5(path))
            self.replacing |= {checksum} if mode == "REPLACE" else set()
            targets = [{"pluginBusinessId": storage}]
            sent = collection(
                sip("hand", path), session=checksum, versioningMode=mode, storages=targets
            )
            (self.root / "sips.json").write_text(json.dumps(sent))
            if is_late:
                path.unlink()
            self.act("submit", self.root / "sips.json")
            path.write_text(path.name)
            is_late = False

    # The operator

    @rule()
    def run(self):
        result = self.act("run")
        if result.status == 3:
            assert "dataprovider rebuild" in result.err, result
            self.rebuild()
            if not self.unmounted:
                assert self.act("run").status in (0, 1)
        else:
            assert result.status in (0, 1), result
            self.is_current |= not self.unmounted

    @rule()
    def restart_errors(self):
        self.act("restart-errors")

    @rule(folder=folders, name=names, step=st.integers(1, 45))
    def deliver_and_kill(self, folder, name, step):
        self.deliver(folder, name, then_run=False)
        self.act("run", dies_at=step)

    @rule()
    def rebuild(self):
        self.act("rebuild")
        self.is_current |= not self.unmounted

    @precondition(lambda self: self.database.exists())
    @rule(folder=folders, name=names, step=st.integers(1, 14))
    def back_up_during_a_run(self, folder, name, step):
        back_up(self.database, self.backup)
        self.confirmed_in_the_backup = self.confirmed
        with backing_up_at(step, self.database, self.backup):
            self.deliver(folder, name, then_run=True)

    @precondition(lambda self: self.backup.exists())
    @rule()
    def restore_the_backup(self):
        self.lose_the_database(with_its_folder=False)
        self.database.parent.mkdir(exist_ok=True)
        shutil.copy(self.backup, self.database)
        self.confirmed = self.confirmed_in_the_backup

    @rule(with_its_folder=st.booleans())
    def lose_the_database(self, with_its_folder):
        for path in self.database.parent.glob("dataprovider.db*"):
            path.unlink()
        if with_its_folder and not (self.unmounted and self.is_the_only_disk(self.unmounted)):
            shutil.rmtree(self.database.parent, ignore_errors=True)
        self.is_current, self.confirmed = False, None

    @precondition(lambda self: self.is_current and not self.unmounted)
    @rule(choice=st.integers(0, 20), loses_the_database=st.booleans())
    def repair_a_rotten_record(self, choice, loses_the_database):
        """Only a record with an equal twin is rotted, since the repair is judged by that twin."""
        texts = {
            path: path.read_text() for _, path, it in self.records() if len(it["records"]) == 2
        }
        twins = [path for path, text in texts.items() if list(texts.values()).count(text) == 2]
        if twins:
            path = sorted(twins)[choice % len(twins)]
            sound = path.read_text()
            path.write_text(sound.replace("Submitted", "rotten"))
            if loses_the_database:
                self.lose_the_database(with_its_folder=True)
                self.rebuild()
            self.act("verify", "--repair")
            assert any(it.read_text() == sound for it in twins if it.exists()) or not path.exists()

    @rule(name=storages)
    def unmount_or_mount(self, name):
        if self.unmounted:
            assert list(self.disks[self.unmounted].iterdir()) == [], "a mount point was written to"
            (self.root / "away").replace(self.disks[self.unmounted])
            self.unmounted = None
        elif self.is_current or not self.is_the_only_disk(name):
            self.disks[name].rename(self.root / "away")
            self.disks[name].mkdir()
            self.unmounted = name

    @rule(name=storages)
    def move_a_storage(self, name):
        self.disks[name] = self.disks[name].rename(self.root / f"{name}{next(self.numbers)}")
        self.is_checked = False
        self.configure()

    @precondition(lambda self: self.is_current and not self.unmounted)
    @rule()
    def move_the_site(self):
        self.site = self.site.rename(self.root / ("moved" if self.site.name == "site" else "site"))
        self.run()

    @rule(arguments=st.sampled_from(["run", "rebuild", "delete ap --yes", "verify --repair"]))
    def copy_the_site(self, arguments):
        def stored():
            found = (it for name in self.disks for it in self.disk(name).rglob("*"))
            return {it: md5(it) for it in found if it.is_file()}

        copy, before = shutil.copytree(self.site, self.root / "copy"), stored()
        (copy / "in/p1.dat").write_text("only a trial")
        command(*arguments.split(), "-c", copy / "chains.yaml")
        shutil.rmtree(copy)
        assert stored() == before, "a copy of the site changed a storage"

    @rule(name=storages, step=st.integers(0, 25))
    def replicate(self, name, step):
        self.act("replicate", "--to", name, dies_at=step)

    @precondition(lambda self: self.is_current and not self.unmounted and not self.wiped)
    @rule(name=storages)
    def retire_and_wipe(self, name):
        self.wiped = name
        self.configure()
        self.act("replicate", "--to", "AB".replace(name, ""))
        if self.act("retire", name).status == 0:
            for path in self.disks[name].iterdir():
                shutil.rmtree(path) if path.is_dir() else path.unlink()
        else:
            self.wiped = None
            self.configure()

    @precondition(lambda self: self.is_current and not self.unmounted and self.wiped)
    @rule()
    def put_in_a_new_disk(self):
        assert self.act("verify", "--repair", "--new-storage", self.wiped).status in (0, 1)
        self.wiped = None
        self.configure()

    @precondition(lambda self: self.is_current and not self.unmounted and not self.wiped)
    @rule(name=storages)
    def replace_a_disk(self, name):
        """All moves to the other storage. This one is retired, wiped, and used again."""
        other, chains = "AB".replace(name, ""), self.chains
        self.chains = {key: it | {"storages": [other]} for key, it in chains.items()}
        self.configure()
        self.act("replicate", "--to", other)
        if self.act("retire", name).status == 0:
            for path in (it for it in self.disks[name].iterdir() if it.is_dir()):
                shutil.rmtree(path)
        self.chains = chains
        self.configure()

    @precondition(lambda self: self.is_current and not self.unmounted)
    @rule(choice=st.integers(0, 20))
    def repair_a_rotten_file(self, choice):
        live = {it["id"] for it in self.listed("aips", "--all-versions")}
        files = [
            file for _, _, it in self.records() if it["aip"]["id"] in live for file in it["files"]
        ]
        paths = [
            [self.disks[it["storage"]] / it["path"] for it in file["copies"]] for file in files
        ]
        if twins := sorted(it for it in paths if len(it) == 2 and all(map(Path.exists, it))):
            path = twins[choice % len(twins)][choice % 2]
            sound = path.read_text()
            path.write_text("rotten")
            self.act("verify", "--repair")
            assert path.read_text() == sound

    @rule(choice=st.integers(0, 20), step=st.sampled_from([0, 0, 0, 2, 4, 7]))
    def undelete(self, choice, step):
        live = {it["id"] for it in self.listed("aips", "--all-versions")}
        if gone := sorted(self.contents.keys() - live):
            self.undelete_version(gone[choice % len(gone)], step)

    def undelete_version(self, urn, step):
        was = self.deleted.pop(urn, None)
        result = self.act("undelete", urn, dies_at=step)
        if not step and "with 0 versions to go" in result.err:
            # That only ended a killed command, and it asks to be given once more.
            result = self.act("undelete", urn)
        if not step and result.status == 0:
            assert urn in {it["id"] for it in self.live()}
            if not self.has_replaced and not self.unmounted:
                others = (self.contents.get(it, ()) for it in self.deleted)
                self.given_up -= self.contents[urn].difference(*others)
        elif was and not step:
            self.deleted[urn] = was

    @rule(choice=st.integers(0, 20), options=st.sampled_from([[], [], ["--purge"]]))
    def delete(self, choice, options):
        if aips := self.listed("aips", "--all-versions"):
            self.delete_version(aips[choice % len(aips)], *options)

    def delete_version(self, aip, *options):
        self.check_the_storages()  # It notes the versions that exist so far.
        if is_deleted := self.act("delete", aip["id"], "--yes", *options).status == 0:
            self.given_up |= checksums_in(aip)
            self.deleted[aip["id"]] = (self.changes, set(self.contents))
        return is_deleted

    @precondition(lambda self: self.is_current and not self.unmounted)
    @rule(choice=st.integers(0, 20))
    def roll_back(self, choice):
        """The latest version of a product is deleted, and the one before it is undeleted."""
        self.run()
        products = self.listed("products", "--sip-state", "INGESTED")
        if not (products := [it for it in products if not it["sipId"].endswith(":V1")]):
            return
        product = products[choice % len(products)]
        (bad,) = self.listed("aips", "--provider-id", product["name"])
        if not self.delete_version(bad):
            return
        start, _, number = bad["id"].rpartition(":V")
        self.undelete_version(f"{start}:V{int(number) - 1}", step=0)
        (now,) = (it for it in self.listed("products") if it["name"] == product["name"])
        latest = [it["sipId"] for it in self.listed("aips", "--provider-id", product["name"])]
        if latest:
            assert [now["sipId"]] == latest, "the product is not its live version"
        assert (now["sipState"] == "DELETED") == (not latest)

    @rule(
        choices=st.lists(st.integers(0, 20), min_size=1, max_size=2),
        mode=st.sampled_from(["INC_VERSION", "REPLACE", "REPLACE", "IGNORE"]),
        options=st.sampled_from([[], [], ["--allow-older"]]),
    )
    def decide(self, choices, mode, options):
        """In any order, but the newest is the likeliest to come first."""
        for choice in choices:
            if not (waiting := self.listed("requests", "--state", "WAITING_VERSIONING_MODE")):
                return
            request = waiting[-1 - choice % len(waiting)]
            if mode == "REPLACE" and request["providerId"] == "hand":
                self.replacing.add(request["session"])
            elif mode == "REPLACE":
                for aip in (record["aip"] for _, _, record in self.records()):
                    if aip["providerId"] == request["providerId"]:
                        self.given_up |= checksums_in(aip)
            before = self.listed("aips", "--provider-id", "hand")
            result = self.act("decide", request["requestId"], mode, *options)
            if before and request["providerId"] == "hand" and not options:
                (was,) = checksums_in(before[0])
                is_older = self.by_hand.index(request["session"]) < self.by_hand.index(was)
                if is_older and mode != "IGNORE":
                    assert result.status != 0, "older content went on top unasked"

    # The curator

    def any_live(self, choice):
        return (aips := self.live()) and aips[choice % len(aips)]

    @precondition(lambda self: self.is_current and not self.unmounted)
    @rule(choice=st.integers(0, 20), lifts=st.sampled_from([False, False, True]))
    def hold(self, choice, lifts):
        if lifts and self.held:
            self.held.remove(urn := sorted(self.held)[choice % len(self.held)])
            self.act("hold", urn, "--lift")
        elif (aip := self.any_live(choice)) and self.act("hold", aip["id"]).status == 0:
            self.held.add(aip["id"])

    @precondition(lambda self: self.is_current and not self.unmounted)
    @rule(choice=st.integers(0, 20), moves=st.booleans(), step=st.sampled_from([0, 0, 3, 6, 9]))
    def edit(self, choice, moves, step):
        if aip := self.any_live(choice):
            changes = ["--add-tag", "flagged", *["--to-collection", "of_a"] * moves]
            was_inside = aip in self.listed("aips", "--all-versions", "--collection", "of_a")
            if step:
                self.act("edit", aip["id"], *changes, dies_at=step)
            if self.act("edit", aip["id"], *changes).status == 0:
                self.flagged.add(aip["id"])
                self.confirmed = None if moves and not was_inside else self.confirmed

    @precondition(lambda self: self.is_current and not self.unmounted)
    @rule(name=st.sampled_from("ab"), step=st.sampled_from([0, 0, 5, 9, 14]))
    def withdraw_a_campaign(self, name, step):
        self.run()
        selection = ("--collection", f"of_{name}", "--roll-back")
        self.check_the_storages()
        planned = self.listed("delete", *selection, "--dry-run")
        if step:
            self.act("delete", *selection, "--yes", dies_at=step)
            # Given again after its end, it would rightly take the next versions.
            if "cut short" in self.ask("delete", *selection, "--dry-run").err:
                self.act("delete", *selection, "--yes")
        else:
            self.act("delete", *selection, "--yes")
        live = {it["id"] for it in self.live()}
        for line in planned:
            if line["outcome"] == "would be deleted" and line["aip"] not in live:
                self.given_up |= self.contents[line["aip"]]
            elif line["outcome"] == "would be undeleted":
                self.deleted.pop(line["aip"], None)

    @rule(limits=st.sampled_from(RULES), confirms=st.booleans())
    def set_a_rule(self, limits, confirms):
        self.rule = limits
        self.configure()
        if confirms and limits and self.act("expire", "--yes").status in (0, 1):
            self.confirmed = limits

    @rule(days=st.sampled_from([1.2, 1.2, 400]))
    def move_the_clock(self, days):
        self.ahead += days * 86_400
        if days > 30 and "keep" in (self.rule or {}):
            self.confirmed = {
                key: it for key, it in (self.confirmed or {}).items() if key != "keep"
            }
        self.run()

    # The operator again

    @rule(choice=st.integers(0, 20), by_id=st.booleans())
    def retry(self, choice, by_id):
        if failed := self.listed("requests", "--state", "ERROR"):
            self.act("retry", *[failed[choice % len(failed)]["requestId"]] * by_id)

    @rule()
    def rename_a_chain(self):
        self.renamings += 1
        self.is_checked = False
        self.configure()

    @rule(name=st.sampled_from("ab"), chosen=chain_settings)
    def edit_the_configuration(self, name, chosen):
        self.chains[name] = chosen
        self.configure()

    # What must hold

    def has_a_true_successor(self, checksum):
        """A later file in the same folder, of the same name or where there is room for one only."""
        at = [it.checksum for it in self.deliveries].index(checksum)
        old, archived = self.deliveries[at], set().union(*self.contents.values())
        return self.has_replaced and any(
            new.checksum in archived
            and (new.folder, new.name[0], new.name[-3:]) == (old.folder, old.name[0], old.name[-3:])
            and (new.name == old.name or self.has_had_room_for_one)
            for new in self.deliveries[at + 1 :]
        )

    def owed(self):
        """A client removes its file once that is archived. Only a later REPLACE may erase it."""
        archived = set().union(*self.contents.values())
        sent = [checksum for checksum in self.by_hand if checksum in archived]
        kept = {it for at, it in enumerate(sent) if self.replacing.isdisjoint(sent[at + 1 :])}
        removed = {it for it in self.removed if not self.has_a_true_successor(it)}
        held = (self.contents.get(urn, ()) for urn in self.held)
        return ((removed | kept) - self.given_up).union(*held)

    @invariant()
    def promises_are_kept(self):
        self.check_the_storages()
        self.check_the_commands()

    def check_the_storages(self):
        held = set()
        for _, _, record in self.records():
            urn, content = record["aip"]["id"], checksums_in(record["aip"])
            assert self.contents.setdefault(urn, content) == content, f"{urn} has two contents"
            for copy in (it for file in record["files"] for it in file["copies"]):
                if (path := self.disk(copy["storage"]) / copy["path"]).exists():
                    held.add(md5(path))
        assert self.owed() - held == set(), "the last copy was destroyed"
        if self.wiped:
            assert list(self.disk(self.wiped).iterdir()) == [], "a retired storage was written to"

    def check_the_commands(self):
        if not self.is_current or self.unmounted or self.is_checked:
            return
        live = {it["id"]: checksums_in(it) for it in self.listed("aips", "--all-versions")}
        for urn, (changes, earlier) in self.deleted.items():
            assert urn not in live, "a deleted version is back"
            since = [
                it
                for it in live
                if it not in earlier and it.rpartition(":")[0] == urn.rpartition(":")[0]
            ]
            is_back = any(live[it] == self.contents[urn] for it in since)
            assert not is_back or changes < self.changes, "a deleted product is back"
        if self.held:
            assert {it["id"] for it in self.listed("aips", "--held")} >= self.held, "a hold is lost"
        if flagged := self.flagged & live.keys():
            found = self.listed("aips", "--all-versions", "--tag", "flagged")
            assert {it["id"] for it in found} >= flagged, "an edit is lost"
        wanted = self.owed()
        for urn in (it for it in reversed(live) if live[it] & wanted):
            assert self.ask("get", urn, "--to", self.root / "out").status == 0
            wanted -= {md5(it) for it in (self.root / "out").rglob("*") if it.is_file()}
            shutil.rmtree(self.root / "out")
        assert wanted == set(), "`get` cannot restore what was removed from a source"
        of_a = {it["id"] for it in self.live() if it["providerId"].startswith("a")}
        for name in self.names_of_a()[-2:]:
            assert {
                it["id"] for it in self.listed("aips", "--all-versions", "--chain", name)
            } == of_a
            if of_a and self.renamings:
                assert f"of {len(of_a)} AIP" in self.ask("verify", "--chain", name).out
        self.is_checked = True

    def teardown(self):
        try:
            if self.chains and sys.exception() is None:
                if self.unmounted:
                    self.unmount_or_mount(self.unmounted)
                self.run()
                self.promises_are_kept()
        finally:
            shutil.rmtree(self.root)


@pytest.mark.parametrize("lived", range(0, LIVES, SHARE))
def test_every_life_keeps_the_promises(lived):
    lives = settings(max_examples=min(SHARE, LIVES - lived), stateful_step_count=20)
    run_state_machine_as_test(Life, settings=lives)
