"""Lays out a site that a release wrote, as if it had been written in a test's own folder."""

import os
import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import psycopg

FIRST_RELEASE = Path(__file__).parent / "e65d01f"
SECOND_RELEASE = Path(__file__).parent / "94b3f31"
KEPT_AT = "/srv/site"
DELIVERED_AT = 1_780_000_000  # the modification time of every file, which git does not keep


def relocated(source, target, old, new):
    """Copies a folder, changing one path in its files: as text, and as a dump spells bytes."""
    spellings = (str, lambda it: it.encode().hex(), lambda it: it.encode().hex().upper())
    for path in (it for it in source.rglob("*") if it.is_file()):
        text = path.read_text()
        for spelt in spellings:
            text = text.replace(spelt(old), spelt(new))
        copy = target / path.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_text(text)
        os.utime(copy, (DELIVERED_AT, DELIVERED_AT))


def lay_out_the_first(home):
    relocated(FIRST_RELEASE / _database_of(home), home.folder, KEPT_AT, str(home.folder))
    (home / "incoming/tidy").mkdir()  # Git keeps no empty folder.
    _load(home, (home / "database.sql").read_text())
    return home


def lay_out_the_second(home, changes=None):
    """Its records have checksums, so they keep the old paths, as those of a moved site do.

    `changes` maps further texts in the database to what they are to become.
    """
    spool = home / ".dataprovider/work/.dataprovider-spool"
    spool.mkdir(parents=True)
    # The spool trusts only what was downloaded since the machine started.
    boot = Path("/proc/sys/kernel/random/boot_id")
    (spool / f"boot-{boot.read_text().strip() if boot.exists() else 'unknown'}").touch()
    shutil.copytree(SECOND_RELEASE / _database_of(home), home.folder, dirs_exist_ok=True)
    for path in home.folder.rglob("*"):
        os.utime(path, (DELIVERED_AT, DELIVERED_AT))
    statements = (home / "database.sql").read_text()
    for old, new in {KEPT_AT: str(home.folder), **(changes or {})}.items():
        statements = statements.replace(old, new)
    _load(home, statements)
    return home


def _database_of(home):
    return "postgresql" if home.settings.get("database") else "sqlite"


def _load(home, statements):
    if url := home.settings.get("database"):
        home.environment["DATABASE"] = url
        with psycopg.connect(url) as db:
            db.execute(statements)
    else:
        (home / ".dataprovider").mkdir(exist_ok=True)
        with closing(sqlite3.connect(home / ".dataprovider/dataprovider.db")) as db:
            db.executescript(f"PRAGMA journal_mode = WAL; {statements}")


def dump(folder, database):
    """Returns the SQL that makes a site's database again."""
    if database:
        command = ["pg_dump", "--inserts", "--no-owner", "--no-privileges", database]
        lines = subprocess.check_output(command, text=True).splitlines(keepends=True)
        return "".join(line for line in lines if line.strip() and not line.startswith(("--", "\\")))
    with closing(sqlite3.connect(folder / ".dataprovider/dataprovider.db")) as db:
        return "".join(f"{statement}\n" for statement in db.iterdump())
