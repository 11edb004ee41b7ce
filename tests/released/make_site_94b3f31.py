"""Has release 94b3f31 write a small site, with each kind of thing that it was the first to store.

    python -m tests.released.make_site_94b3f31 PATH/TO/RELEASED/bin/dataprovider

It needs PostgreSQL and pg_dump. It also needs root, since it works in /srv/site, under a host name
of its own, and serves FTP on port 1, where nothing listens when the tests run.
"""

import os
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.released.kept_site import DELIVERED_AT, KEPT_AT, SECOND_RELEASE, dump
from tests.support import senders, servers

CHAINS = """\
database: ${DATABASE:-}
keep_deleted: 36000d
storages: {Local: archive, Cold: cold, Old: old}
notify:
  - {url: "http://127.0.0.1:1/hook", events: [storage.damaged]}
chains:
  stores:
    settle: 0s
    files: {data: {paths: incoming/stores, folders: "*.D"}}
    storages: [Local, Cold]
  daily:
    settle: 0s
    files: {data: {paths: incoming/daily}}
    sip: {plugin: name_metadata, regex: '(?P<start_datetime>\\d{8})', types: {start_datetime: date}}
    versioning: REPLACE
    expect: {every: 1d, since: 2024-03-01, until: 2024-03-05}
    storages: [STORAGES]
  far:
    settle: 0s
    files:
      data: {paths: {path: "ftp://sender@127.0.0.1:1/out", password: "PASSWORD"}}
    sip: gate
""".replace("PASSWORD", senders.PASSWORD)

GATE = '''\
"""Fails each product while the file `closed` exists, so that its download stays in the spool."""

import os

from dataprovider import Plugin, hookimpl


class Gate(Plugin, name="gate"):
    @hookimpl
    def generate_sip(self, product):
        if os.path.exists("closed"):
            raise RuntimeError("the gate is closed")
'''


def live_in(folder, program, database, server):
    def write(name, content):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content)
        os.utime(folder / name, (DELIVERED_AT, DELIVERED_AT))
        return folder / name

    def command(*arguments, status=0):
        renamed = ["unshare", "--uts", "sh", "-c", 'hostname site && exec "$@"', "sh", program]
        environment = os.environ | {"DATABASE": database, "LOGNAME": "operator"}
        done = subprocess.run([*renamed, *arguments], cwd=folder, env=environment, check=False)
        assert done.returncode == status, arguments

    write("plugins/gate.py", GATE)
    write("chains.yaml", CHAINS.replace("STORAGES", "Old"))
    for day in ("20240301", "20240303", "20240305"):
        write(f"incoming/daily/{day}.dat", f"first {day}\n")
    command("run", "daily")
    write("chains.yaml", CHAINS.replace("STORAGES", "Local"))
    command("replicate", "--to", "Local")
    command("retire", "Old")

    write("incoming/daily/20240301.dat", "second 20240301\n")
    command("run", "daily")
    command("gaps", "daily", "--accept", "2024-03-02/2024-03-02", "--reason", "a manoeuvre")

    write("incoming/stores/tree.D/top", "top\n")
    write("incoming/stores/tree.D/inner/leaf", "leaf\n")
    command("run", "stores")
    (damaged,) = (folder / "cold").rglob("leaf")
    damaged.write_text("rot!\n")
    command("verify", status=1)

    closed = write("closed", "")
    server.put("download.dat", b"from the server\n", mtime=DELIVERED_AT)
    command("run", "far", status=1)
    closed.unlink()


def keep(program, target, server, database=""):
    (folder := Path(KEPT_AT)).mkdir()
    try:
        live_in(folder, program, database, server)
        (folder / "database.sql").write_text(dump(folder, database))
        of_this_machine = ("dataprovider.db*", "locks", "turn", "boot-*", "__pycache__")
        shutil.copytree(folder, target, ignore=shutil.ignore_patterns(*of_this_machine))
    finally:
        shutil.rmtree(folder)


if __name__ == "__main__":
    program = os.path.abspath(sys.argv[1])
    with TemporaryDirectory() as served, closing(senders.Ftp(Path(served), port=1)) as server:
        keep(program, SECOND_RELEASE / "sqlite", server)
        with servers.database() as url:
            keep(program, SECOND_RELEASE / "postgresql", server, url)
