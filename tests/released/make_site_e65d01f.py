"""Has release e65d01f write a small site, with a product in each of its states.

    python -m tests.released.make_site_e65d01f PATH/TO/RELEASED/bin/dataprovider

It needs PostgreSQL and pg_dump.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.released.kept_site import DELIVERED_AT, FIRST_RELEASE, KEPT_AT, dump, relocated
from tests.support import servers
from tests.support.sips import collection, sip

CHAINS = """\
database: ${DATABASE:-}
storages: {Local: archive, Cold: cold}
ingest:
  chains:
    Gated: {enrich: gate}
chains:
  pairs:
    settle: 0s
    files:
      data: {paths: incoming/pairs, glob: "*.dat", validate: gate}
      notes: {paths: incoming/pairs, glob: "*.txt", type: DOCUMENT, mandatory: false}
    product: {plugin: filename, remove_extension: true}
    sip: [gate, {plugin: tags, tags: PAIR}]
    storages: [Local, Cold]
    categories: Pairs
  tidy:
    settle: 0s
    files:
      data: {paths: incoming/tidy, count: {min: 1}}
    product: {plugin: pattern, regex: '(\\w+)-.*', name: "{1}"}
    versioning: REPLACE
    post_process: delete
  manual: {settle: 0s, files: {data: {paths: incoming/manual}}, versioning: MANUAL}
  ignoring: {settle: 0s, files: {data: {paths: incoming/ignoring}}, versioning: IGNORE}
  holding:
    settle: 0s
    files:
      data: {paths: incoming/holding, glob: "*.dat"}
      notes: {paths: incoming/holding, glob: "*.txt", mandatory: false}
    product: {plugin: filename, remove_extension: true}
    wait_for_optional: 30000d
  stopping: {settle: 0s, files: {data: {paths: incoming/stopping}}, sip: gate}
  gated: {settle: 0s, files: {data: {paths: incoming/gated}}, ingest_chain: Gated}
"""

GATE = '''\
"""Brings about each kind of failure, while the file `closed` exists."""

import os
import signal

from dataprovider import NotYet, Plugin, hookimpl


class Gate(Plugin, name="gate"):
    @hookimpl
    def validate_file(self, file):
        if is_stopped(file.name, "awaited.dat"):
            raise NotYet("waiting for the gate")
        if is_stopped(file.name, "unchecked.dat"):
            raise RuntimeError("the gate is closed")
        return "the gate is closed" if is_stopped(file.name, "rejected.dat") else None

    @hookimpl
    def generate_sip(self, product):
        if is_stopped(product.name, "interrupted"):
            os.kill(os.getpid(), signal.SIGTERM)
        if is_stopped(product.name, "undescribed"):
            raise RuntimeError("the gate is closed")

    @hookimpl
    def enrich_aip(self, aip):
        if is_stopped(aip.provider_id, "submitted"):
            os.kill(os.getpid(), signal.SIGKILL)
        if is_stopped(aip.provider_id, "refused"):
            raise RuntimeError("the gate is closed")


def is_stopped(name, victim):
    return name == victim and os.path.exists("closed")
'''


def live_in(folder, program, database):
    def write(name, content):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content)
        os.utime(folder / name, (DELIVERED_AT, DELIVERED_AT))
        return folder / name

    def command(*arguments):
        environment = os.environ | {"DATABASE": database}
        subprocess.run([program, *arguments], cwd=folder, env=environment, check=False)

    def deliver(chain, names, content="first"):
        for name in names.split():
            write(f"incoming/{chain}/{name}", f"{content} {name}\n")
        command("run", chain)

    write("chains.yaml", CHAINS)
    write("plugins/gate.py", GATE)
    closed = write("closed", "")
    deliver("pairs", "finished.dat finished.txt completed.dat updated.dat acquiring.txt")
    deliver("pairs", "invalid.dat again/invalid.dat deleted.dat undescribed.dat")
    deliver("pairs", "rejected.dat unchecked.dat awaited.dat")
    deliver("pairs", "updated.dat", "second")
    command("delete", "deleted", "--yes")
    deliver("tidy", "day-1")
    deliver("tidy", "day-2")
    for content in ("first", "second"):
        deliver("manual", "waiting", content)
        deliver("ignoring", "ignored", content)
    deliver("holding", "held.dat")
    by_hand = sip("by hand", write("outside/sample", "sample\n"), tags=["T"], bbox=[0, 0, 1, 1])
    write("outside/collection.json", json.dumps(collection(by_hand)))
    command("submit", "outside/collection.json")
    command("pause", "manual")
    deliver("stopping", "interrupted")
    deliver("gated", "refused")
    deliver("gated", "submitted")
    closed.unlink()
    shutil.rmtree(folder / "outside")


def keep(program, target, database=""):
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary).resolve()
        live_in(folder, program, database)
        (folder / "database.sql").write_text(dump(folder, database))
        shutil.rmtree(folder / ".dataprovider")
        relocated(folder, target, str(folder), KEPT_AT)


if __name__ == "__main__":
    program, target = os.path.abspath(sys.argv[1]), FIRST_RELEASE
    keep(program, target / "sqlite")
    with servers.database() as url:
        keep(program, target / "postgresql", url)
