"""Lays out a site that a release wrote, as if it had been written in a test's own folder."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

import psycopg

RELEASE = Path(__file__).parent / "e65d01f"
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


def lay_out(home):
    url = home.settings.get("database")
    relocated(RELEASE / ("postgresql" if url else "sqlite"), home.folder, KEPT_AT, str(home.folder))
    (home / "incoming/tidy").mkdir()  # git keeps no empty folder
    statements = (home / "database.sql").read_text()
    if url:
        home.environment["DATABASE"] = url
        with psycopg.connect(url) as db:
            db.execute(statements)
    else:
        (home / ".dataprovider").mkdir()
        with closing(sqlite3.connect(home / ".dataprovider/dataprovider.db")) as db:
            db.executescript(f"PRAGMA journal_mode = WAL; {statements}")
    return home
