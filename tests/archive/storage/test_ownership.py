"""A site writes only to storages that are its own, and that its database has kept up with."""

import fcntl
import json
import shutil
import signal
from contextlib import closing
from functools import partial

import psycopg
import pytest

from dataprovider.archive.storage.s3 import S3Storage
from tests.support import faults, s3, servers
from tests.support.commands import is_frozen, wait_for
from tests.support.faults import on_host
from tests.support.home import WITH_NOTES, Home
from tests.support.in_process import back_up

pytestmark = pytest.mark.slow

WRITING_COMMANDS = [
    "run",
    "restart-errors",
    "retry",
    "delete a --yes",
    "verify --repair",
    "serve --role ingest",
]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def restore(home, backup):
    for path in home.folder.glob(".dataprovider/dataprovider.db*"):
        path.unlink()
    shutil.copy(backup, home / ".dataprovider/dataprovider.db")


@pytest.fixture
def behind(home):
    """Restored from a backup that has neither `a.txt` nor the deletion of `b`."""
    home.configure(WITH_NOTES, versioning="REPLACE")
    for name in ("a.dat", "b.dat"):
        home.deliver(name)
    home.run()
    back_up(home / ".dataprovider/dataprovider.db", home / "backup")
    notes = home.deliver("a.txt", "notes")
    home.run()
    notes.unlink()
    home.cli("delete", "b", "--yes")
    restore(home, home / "backup")
    return home


def test_a_database_that_is_behind_stops_all_that_writes_and_warns_those_who_read(behind):
    before = contents(behind / "archive")
    behind.deliver("a.dat", "edited")
    for line in (*WRITING_COMMANDS, "status", "check", "get unknown --to out"):
        assert "`dataprovider rebuild`" in behind.cli(*line.split(), status=3).err
    for line in ("aips", "run --dry-run"):
        assert "`dataprovider rebuild`" in behind.cli(*line.split()).err
    assert contents(behind / "archive") == before


def test_catching_up_restores_products_and_deletions(behind):
    behind.cli("rebuild")
    assert behind.states() == {"a": ("FINISHED", "INGESTED"), "b": ("COMPLETED", "DELETED")}
    behind.deliver("a.dat", "edited")
    behind.run()
    assert behind.versions() == [("a", 3)]
    assert behind.restored("a") == {"a.dat": b"edited", "a.txt": b"notes"}
    behind.cli("verify")


def test_it_is_noticed_while_the_storage_is_not_mounted(behind):
    (behind / "archive").rename(behind / "away")
    behind.cli("run", status=3)
    behind.cli("rebuild", status=1)
    behind.cli("run", status=3)


def test_it_is_noticed_when_the_whole_state_folder_is_restored(home):
    home.deliver("a")
    home.run()
    shutil.copytree(home / ".dataprovider", home / "backup")
    home.deliver("b")
    home.run()
    shutil.rmtree(home / ".dataprovider")
    (home / "backup").rename(home / ".dataprovider")
    assert "`dataprovider rebuild`" in home.cli("run", status=3).err


def test_a_name_still_belongs_to_its_chain_after_a_move_to_postgresql(home):
    home.configure(post_process="delete")
    home.deliver("a")
    home.run()
    with servers.database() as url:
        chains = json.loads((home / "chains.yaml").read_text())["chains"]
        chains["second"] = {"settle": 0, "files": {"data": {"paths": "other"}}}
        home.configure(site={"database": url, "chains": chains})
        home.write("other/a")
        home.cli("run", status=3)
        home.cli("rebuild")
        assert "belongs to chain inbox" in home.cli("run", status=1).out


def test_a_service_stops_working_when_its_database_goes_back_and_goes_on_after_a_rebuild(cluster):
    cluster.configure(schedule="300ms")
    cluster.deliver("a")
    service = cluster.serve()
    cluster.wait_until_ingested(1)
    with psycopg.connect(cluster.settings["database"]) as db:
        db.execute("UPDATE storages SET serial = serial - 1")
    wait_for(lambda: "dataprovider rebuild" in service.out)
    cluster.deliver("b")
    cluster.cli("rebuild")
    cluster.wait_until_ingested(2)


@pytest.fixture
def original(tmp_path):
    with closing(Home(tmp_path / "original", storages={"Local": str(tmp_path / "disk")})) as home:
        home.configure(versioning="REPLACE", post_process="delete")
        home.deliver("a", "real")
        home.run()
        yield home


def test_a_copy_is_refused_and_the_original_goes_on(original, tmp_path):
    copy, before = shutil.copytree(original.folder, tmp_path / "copy"), contents(tmp_path / "disk")
    (copy / "incoming/a").write_text("trial")
    for line in (*WRITING_COMMANDS, "rebuild"):
        said = original.cli(*line.split(), "-c", copy / "chains.yaml", status=3).err
        assert f"belongs to the site at {original / 'chains.yaml'}" in said
    assert contents(tmp_path / "disk") == before
    original.deliver("a", "later")
    original.run()
    assert original.restored("a") == {"a": b"later"}


def test_a_copy_of_a_postgresql_database_is_refused(cluster):
    cluster.deliver("a")
    cluster.run()
    with servers.database(copy_of=cluster.settings["database"]) as url:
        cluster.configure(site={"database": url})
        assert "whose database is still there" in cluster.cli("run", status=3).err
    cluster.configure()
    cluster.run()


@pytest.mark.parametrize("way", ["renamed", "to another disk", "renamed, in a container"])
def test_a_site_that_has_moved_keeps_working(original, tmp_path, way):
    old, original.folder = original.folder, tmp_path / "moved"
    if way == "to another disk":
        shutil.copytree(old, original.folder)
        shutil.rmtree(old)
    else:
        old.rename(original.folder)
    original.deliver("a", "later")
    original.run(prepare=partial(on_host, "new") if "container" in way else None)
    assert original.versions() == [("a", 2)]


def test_a_site_on_another_machine_takes_over_only_when_told_to(original, tmp_path):
    hidden = original.folder.rename(tmp_path / "first machine")
    shutil.copytree(hidden, original.folder)
    elsewhere = partial(on_host, "second")
    assert "--take-over" in original.cli("run", status=3, prepare=elsewhere).err
    original.cli("rebuild", "--take-over", prepare=elsewhere)
    original.run(prepare=elsewhere)
    assert "belongs to the site" in original.cli("run", "-c", hidden / "chains.yaml", status=3).err


def count_requests(log):
    init = S3Storage.__init__

    def counting(self, *arguments):
        init(self, *arguments)

        def note(model, **_):
            with log.open("a") as file:
                print(model.name, file=file)

        self._s3.meta.events.register("before-call.s3", note)

    faults.inject(S3Storage, "__init__", counting)


def test_noticing_costs_one_read_of_a_bucket(home, bucket):
    home.environment |= s3.ENVIRONMENT
    home.configure(site={"storages": {"Local": {"url": bucket.url, "endpoint": bucket.endpoint}}})
    home.deliver_many(20)
    home.run()
    home.run(prepare=partial(count_requests, home / "current"))
    shutil.rmtree(home / ".dataprovider")
    home.cli("run", status=3, prepare=partial(count_requests, home / "lost"))
    assert [(home / it).read_text() for it in ("current", "lost")] == ["GetObject\n"] * 2


def test_a_rebuild_waits_for_a_storage_that_has_left_the_configuration(home):
    both = {"storages": {"Local": "archive", "Cold": "cold"}}
    for storage in ("Local", "Cold"):
        home.configure(site=both, storages=storage)
        home.deliver("a", storage)
        home.run()
    shutil.rmtree(home / ".dataprovider")
    home.configure()
    assert [it["storage"] for it in home.json("rebuild", status=1)] == ["Cold"]
    home.cli("run", status=3)
    home.cli("rebuild", "--new-storage", "Cold")
    home.run()


def test_an_older_state_of_a_storage_is_not_written_to_until_it_is_repaired(home):
    home.deliver("a")
    home.run()
    shutil.copytree(home / "archive", home / "snapshot")
    home.deliver("b")
    home.run()
    shutil.rmtree(home / "archive")
    (home / "snapshot").rename(home / "archive")
    home.deliver("c")
    assert "older than it was" in home.cli("check", status=1).err
    assert "older than it was" in home.run(status=1)["failures"][0]["error"]
    home.cli("verify", "--repair")
    home.cli("restart-errors")
    assert home.stored_names() == ["a", "b", "c"]


@pytest.mark.parametrize("content", ["same", "edited"])
def test_a_chain_that_was_renamed_and_moved_has_its_products_after_a_rebuild(home, content):
    home.deliver("a", "same")
    home.run()
    (home / "incoming").rename(home / "moved")
    home.configure(
        site={"chains": {"renamed": {"settle": 0, "files": {"data": {"paths": "moved"}}}}}
    )
    home.run()
    shutil.rmtree(home / ".dataprovider")
    home.cli("rebuild")
    home.write("moved/a", content)
    home.run()
    assert (len(home.aips()), home.restored("a")) == (
        1 + (content == "edited"),
        {"a": content.encode()},
    )


@pytest.mark.parametrize("is_linked", [False, True])
def test_a_copy_works_only_if_the_storage_was_copied_with_it(tmp_path, is_linked):
    with closing(Home(tmp_path / "original")) as home:
        if is_linked:
            (tmp_path / "disk").mkdir()
            (home / "archive").symlink_to(tmp_path / "disk")
        home.deliver("a")
        home.run()
        copy = shutil.copytree(home.folder, tmp_path / "copy", symlinks=True)
        (copy / "incoming/b").write_text("trial")
        home.cli("run", "-c", copy / "chains.yaml", status=3 if is_linked else 0)
        home.run()
        assert home.stored_names() == ["a"]
        home.cli("verify")


def test_the_dashboard_says_so_and_shows_the_products_that_come_back(behind):
    with closing(behind.web("web")) as web:
        assert "dataprovider rebuild" in web.get("/").text
        behind.cli("rebuild")
        assert "dataprovider rebuild" not in web.get("/").text
        pages = [web.get(f"/ui/products/{number}").raise_for_status().text for number in (1, 2)]
    assert ["restored from the record" in page for page in pages].count(True) == 1


def freeze_between_writes(home, service):
    """Frozen within a write, it would keep SQLite's other writers waiting."""
    with (home / ".dataprovider/turn").open() as turn:
        fcntl.flock(turn, fcntl.LOCK_EX)
        service.signal(signal.SIGSTOP)
        wait_for(lambda: is_frozen(service.pid))


@pytest.mark.parametrize("lost", ["dataprovider.db*", "*"], ids=["the file", "the folder"])
@pytest.mark.parametrize("roles", [("acquisition", "ingest"), ("web",)], ids=["at work", "web"])
def test_a_service_ends_when_its_database_is_taken_away(home, roles, lost):
    home.configure(watch=True)
    home.deliver("a")
    home.run()
    service = home.serve(*roles)
    (aside := home / "aside").mkdir()
    freeze_between_writes(home, service)
    for path in (home / ".dataprovider").glob(lost):
        path.rename(aside / path.name)
    home.cli("rebuild")
    home.deliver("b")
    service.signal(signal.SIGCONT).expect(3)
    assert "was removed or replaced while in use" in service.err
    assert home.run()["ingested"] == 1
    assert home.versions() == [("a", 1), ("b", 1)]


def test_a_service_is_unwell_while_its_database_is_empty_and_goes_on_after_a_rebuild(cluster):
    cluster.configure(watch=True)
    cluster.deliver("a")
    cluster.run()
    with cluster.web() as web:
        with psycopg.connect(cluster.settings["database"], autocommit=True) as db:
            db.execute("ALTER SCHEMA public RENAME TO lost; CREATE SCHEMA public")
        servers.drop_connections(cluster.settings["database"])
        cluster.deliver("b")
        assert web.get("/health").status_code == 503
        cluster.cli("rebuild")
        wait_for(lambda: cluster.versions() == [("a", 1), ("b", 1)])
        assert web.get("/health").status_code == 200
