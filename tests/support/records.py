"""Sites whose records, or whose database, a test is going to lose."""

import os
import shutil
import signal

from dataprovider.ingest.worker import IngestWorker
from tests.support import faults

TWO_STORAGES = {"storages": {"Local": "archive", "Cold": "cold"}}

PARTS = {
    "files": {"data": {"paths": "incoming", "count": {"min": 1}}},
    "product": {"plugin": "filename", "max_length": 1},
}


def records(home, storage="archive"):
    return [it for it in home.stored(storage) if it.suffix == ".json"]


def lose_the_database(home, *options, status=0):
    shutil.rmtree(home / ".dataprovider")
    return home.json("rebuild", *options, status=status)


def die_before_the_commit():
    faults.inject(IngestWorker, "_commit", lambda *_: os.kill(os.getpid(), signal.SIGKILL))
