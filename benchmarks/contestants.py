"""The files to work on, and each program's way through them."""

import json
import os
import random
import re
import shutil
import socket
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import zipfile
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import islice
from pathlib import Path

import httpx
import psycopg

from benchmarks import catalogues, servers
from benchmarks.measuring import DATAPROVIDER, Measure, measure, parents_share

_BUSY = """
import time
from dataprovider import Plugin, hookimpl

class Busy(Plugin, name="busy"):
    @hookimpl
    def validate_file(self):
        until = time.thread_time() + 0.02
        while time.thread_time() < until:
            pass

    generate_sip = validate_file
"""
_HEADER = """<?xml version="1.0"?>
<header>
  <mission>bench</mission><orbit>{orbit}</orbit>
  <validity><start>2024-06-01T00:00:00Z</start><stop>2024-06-01T01:00:00Z</stop></validity>
</header>
"""
_AXES_LOOP = """
import glob, sys, netCDF4
for path in glob.glob(f"{sys.argv[1]}/*/*.nc"):
    with netCDF4.Dataset(path) as data:
        time, lat, lon = (data[name] for name in ("time", "lat", "lon"))
        netCDF4.num2date(time[:], time.units)
        lat[:].min(), lat[:].max(), lon[:].min(), lon[:].max()
"""


def _csv(size):
    rows = (f"{random.random():.6f},{random.random():.6f},{at:08}\n" for at in range(size))
    return "".join(["latitude,longitude,count\n", *islice(rows, size // 27)]).encode()


def _prose(size):
    words = ("orbit", "was", "nominal", "and", "the", "sensor", "is", "cold", "again", "today.\n")
    return " ".join(random.choices(words, k=size // 4)).encode()[:size]


# Each kind of content has the ending of its files, and a function that makes so many bytes of it.
CONTENTS = {"bytes": ("dat", os.urandom), "CSV": ("csv", _csv), "text": ("txt", _prose)}


def peak_of(pid):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1000


def _on_cores(count):
    return ["taskset", "-c", ",".join(map(str, sorted(os.sched_getaffinity(0))[:count]))]


@dataclass(frozen=True)
class Tree:
    path: Path
    files: int

    def cached(self):
        """As just after a delivery. rclone drops what it has read, which would slow the next."""
        for folder, _, names in os.walk(self.path):
            for name in names:
                with open(f"{folder}/{name}", "rb", buffering=0) as file:
                    while file.read(1024**2):
                        pass
        return self


class Arena:
    """Small files stay until the end, since a disk is slow for a while after many are deleted."""

    def __init__(self, folder, peers, release):
        self.folder, self.peers, self.release = folder, peers, release
        self.both_programs = (DATAPROVIDER, release)
        self.tree = cache(self._tree)

    def scratch(self):
        return Path(tempfile.mkdtemp(dir=self.folder))

    def _tree(self, files, size=4096, per_folder=1000, content="bytes"):
        root, (ending, make) = self.scratch(), CONTENTS[content]
        for number in range(files):
            folder = root / f"{number // per_folder:04}"
            if number % per_folder == 0:
                folder.mkdir()
            (folder / f"{number:07}.{ending}").write_bytes(make(size))
        time.sleep(2.1)  # the default `settle`, which is not what is being measured
        return Tree(root, files)

    def tree_with_headers(self, products):
        tree = self._tree(products, content="CSV")
        for number, path in enumerate(sorted(tree.path.rglob("*.csv"))):
            path.with_suffix(".xml").write_text(_HEADER.format(orbit=number))
        time.sleep(2.1)
        return tree

    def tree_of_netcdf(self, files):
        """Small grids, one for each day."""
        import netCDF4
        import numpy

        (folder := (root := self.scratch()) / "grids").mkdir()
        for day in range(files):
            with netCDF4.Dataset(folder / f"{day:04}.nc", "w") as data:
                for name, values, units in (
                    ("time", [day], "days since 2020-01-01"),
                    ("lat", numpy.linspace(30, 60, 31), "degrees_north"),
                    ("lon", numpy.linspace(-30, 10, 41), "degrees_east"),
                ):
                    data.createDimension(name, len(values))
                    axis = data.createVariable(name, "f8", (name,))
                    axis[:], axis.units = values, units
                data.createVariable("sst", "f4", ("time", "lat", "lon"))[:] = day
        time.sleep(2.1)
        return Tree(root, files)

    def loop_over_axes(self, tree):
        return measure([sys.executable, "-c", _AXES_LOOP, tree.cached().path], self.folder)

    def archive_in_a_bucket(self, tree, new_bucket):
        name, endpoint = new_bucket()
        storages = {"Far": {"url": f"s3://{name}", "endpoint": endpoint}}
        return self.archive(tree, declared=False, storages=storages)

    def rclone_to_a_bucket(self, tree, new_bucket):
        name, endpoint = new_bucket()
        options = ("--s3-provider=SeaweedFS", "--s3-env-auth", f"--s3-endpoint={endpoint}")
        return self.rclone(tree.cached(), "--transfers", "8", *options, to=f":s3:{name}")

    def get_all(self, home):
        return measure([DATAPROVIDER, "get", "--chain", "bench", "--to", self.scratch()], home)

    def waits_for_single_files(self, program, files=21):
        """Returns the median time from a file's close to the log line that it is INGESTED."""
        tree = Tree(self.scratch(), files)
        home = self.site(tree, declared=False, chain={"watch": True, "settle": 0})
        command, waits = [program, "serve", "--json", "--port=0"], []
        with subprocess.Popen(command, cwd=home, stdout=subprocess.PIPE, text=True) as service:
            try:
                next(line for line in service.stdout if "service.started" in line)
                for number in range(files):
                    time.sleep(0.5 + random.random() / 10)  # The service is idle when each comes.
                    (tree.path / f"{number}.csv").write_bytes(_csv(4096))
                    closed = time.perf_counter()
                    next(line for line in service.stdout if '"INGESTED"' in line)
                    waits.append(time.perf_counter() - closed)
            finally:
                service.terminate()
                service.communicate()
        return Measure(statistics.median(waits), 0)

    def leaving_nothing(self, contestant):
        """So that the next run has the same memory to write into."""

        def run():
            before = set(self.folder.iterdir())
            result = contestant()
            for made in set(self.folder.iterdir()) - before:
                shutil.rmtree(made)
            return result

        return run

    def site(self, tree, declared=True, kind=None, chain=None, **settings):
        home = self.scratch()
        kind = kind or {"paths": [str(tree.path)]}
        if declared:
            kind["mime_type"] = "application/octet-stream"
        chains = {"chains": {"bench": {"files": {"data": kind}} | (chain or {})}}
        (home / "chains.yaml").write_text(json.dumps(settings | chains))
        return home

    def run(self, home, expected, program=DATAPROVIDER):
        result = measure([program, "run", "--json"], home)
        assert json.loads(result.output)["ingested"] == expected, result.output
        return result

    def archive(self, tree, program=DATAPROVIDER, declared=True, **settings):
        return self.run(self.site(tree.cached(), declared, **settings), tree.files, program)

    def archive_edit_and_delete(self, tree):
        """With default settings, so that the deletion removes the files too."""
        home = self.site(tree.cached(), declared=False)
        measures = [self.run(home, tree.files)]
        for command in (["edit", "--set", "quality=poor", "--add-tag", "iced"], ["delete"]):
            measures.append(measure([DATAPROVIDER, *command, "--chain", "bench", "--yes"], home))
            assert f"Versions: {tree.files:,} " in measures[-1].output, measures[-1].output
        return measures

    def archive_with_sidecars(self, tree, program=DATAPROVIDER):
        paths = {"paths": [str(tree.path)]}
        header = paths | {"glob": "*.xml", "type": "DESCRIPTION"}
        chain = {
            "files": {"data": paths | {"glob": "*.csv"}, "header": header},
            "product": {"plugin": "filename", "remove_extension": True},
            "sip": ["sidecar"],
        }
        return self.archive(tree, program, declared=False, chain=chain)

    def site_with_a_busy_plugin(self, tree, hook):
        home = self.site(tree, chain={hook: "busy", "schedule": "1d"})
        (home / "plugins").mkdir()
        (home / "plugins/busy.py").write_text(_BUSY)
        return home

    def run_on_cores(self, tree, hook, cores):
        home = self.site_with_a_busy_plugin(tree, hook)
        result = measure([*_on_cores(cores), DATAPROVIDER, "run", "--json"], home)
        assert json.loads(result.output)["ingested"] == tree.files, result.output
        return result

    def serve_on_cores(self, tree, hook, cores):
        """From the start of the process to its last answer."""
        command = [*_on_cores(cores), DATAPROVIDER, "serve", "--json", "--port=0"]
        home, started = self.site_with_a_busy_plugin(tree, hook), time.perf_counter()
        with subprocess.Popen(command, cwd=home, stdout=subprocess.PIPE, text=True) as service:
            answers = (line for line in service.stdout if '"INGESTED"' in line)
            assert len(list(islice(answers, tree.files))) == tree.files
            seconds = time.perf_counter() - started
            service.terminate()
            service.communicate()
        return Measure(seconds, 0)

    def archive_through_broker(self, tree):
        with servers.tenant() as tenant:
            return self.archive(tree, tenant=tenant, broker=servers.BROKER)

    def archive_as_one_folder(self, tree):
        """Through RabbitMQ. Returns the site too."""
        kind = {"paths": [str(self.folder)], "folders": tree.path.name, "recursive": False}
        with servers.tenant() as tenant:
            home = self.site(tree, kind=kind, tenant=tenant, broker=servers.BROKER)
            return self.run(home, 1), home

    @contextmanager
    def web(self, home, roles="web"):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        command = [DATAPROVIDER, "serve", "--role", roles, "--port", str(port)]
        options = {"cwd": home, "env": os.environ | {"DATAPROVIDER_TOKEN": "bench"}}
        with subprocess.Popen(command, stderr=subprocess.PIPE, **options) as service:
            try:
                next(line for line in service.stderr if b"Listening" in line)
                address, headers = f"http://127.0.0.1:{port}", {"Authorization": "Bearer bench"}
                with httpx.Client(
                    base_url=address, headers=headers, trust_env=False, timeout=60
                ) as web:
                    web.pid = service.pid
                    threading.Thread(target=service.stderr.read, daemon=True).start()  # its log
                    yield web
            finally:
                service.terminate()

    def run_by_a_service(self, home, products):
        """From the request for a run to its end. `products` are all that are then INGESTED."""
        database = home / ".dataprovider/dataprovider.db"
        with (
            self.web(home, "acquisition,ingest,web") as web,
            closing(sqlite3.connect(database)) as db,
        ):
            web.get("/chains").raise_for_status()
            (before,) = db.execute("SELECT run FROM chains").fetchone()
            ended = "SELECT problems FROM chains WHERE run > ? AND NOT scanning"
            ingested = "SELECT coalesce(sum(products), 0) FROM throughput"
            os.sync()
            started = time.perf_counter()
            web.get("/chains/1/start").raise_for_status()
            while not (
                db.execute(ended, [before]).fetchall() == [(None,)]
                and db.execute(ingested).fetchall() == [(products,)]
            ):
                assert time.perf_counter() - started < 600, "the service did not finish"
                time.sleep(0.01)
            os.sync()
            return Measure(time.perf_counter() - started, 0)

    def slowest_page(self, home, *paths):
        """Seconds, at the first visit to each."""
        with self.web(home) as web:
            return max(web.get(it).raise_for_status().elapsed.total_seconds() for it in paths)

    def search(self, count, **settings):
        catalogues.fill(home := self.site(self.tree(0), **settings), count)
        with self.web(home) as web:
            return catalogues.first_pages(web)

    def stac_pages(self, count, **settings):
        catalogues.fill(home := self.site(self.tree(0), **settings), count)
        with self.web(home) as web:
            return catalogues.stac_pages(web)

    def memory_for_a_zip(self, files, size):
        """The service's peak in MB, before and after it has streamed one product."""
        tree = Tree(self.scratch(), files)
        for number in range(files):
            with (tree.path / str(number)).open("wb") as file:
                file.truncate(size + number)
        kind = {"paths": [str(self.folder)], "folders": tree.path.name, "recursive": False}
        self.run(home := self.site(tree, kind=kind), 1)
        with self.web(home) as web, (home / "whole.zip").open("wb") as saved:
            web.get("/metrics")
            before = peak_of(web.pid)
            with web.stream("GET", f"/aips/{tree.path.name}/zip") as answer:
                saved.writelines(answer.raise_for_status().iter_raw())
            after = peak_of(web.pid)
        with zipfile.ZipFile(home / "whole.zip") as whole:
            assert whole.testzip() is None
            assert [it.file_size for it in whole.infolist()] == [size + it for it in range(files)]
        return before, after

    def describe_a_netcdf_file(self, rows):
        """A swath of 8,192 columns, whose coordinates are half of the file."""
        import netCDF4
        import numpy

        tree = Tree(self.scratch(), 1)
        with netCDF4.Dataset(tree.path / "swath.nc", "w") as data:
            data.createDimension("y", rows), data.createDimension("x", 8192)
            lat, lon, *bands = (
                data.createVariable(it, "f4", ("y", "x")) for it in ("lat", "lon", "a", "b")
            )
            across = numpy.linspace(170, 195, 8192)
            for row in range(rows):
                lat[row], lon[row] = 60 * row / rows, across
                for band in bands:
                    band[row] = across
        home = self.site(tree, declared=False, chain={"sip": "read_metadata"})
        return self.run(home, 1)

    def archive_by_a_service_on_postgres(self, tree):
        """From the request for a run to the last INGESTED, with the service already up."""
        with servers.database() as url, ExitStack() as stack:
            home = self.site(tree.cached(), database=url)
            command = [DATAPROVIDER, "serve", "--role", "acquisition,ingest"]
            service = stack.enter_context(
                subprocess.Popen(command, cwd=home, stderr=subprocess.DEVNULL)
            )
            stack.callback(service.terminate)
            status = [DATAPROVIDER, "status", "--json"]
            while not json.loads(measure(status, home).output)["services"]:
                time.sleep(0.1)
            db = stack.enter_context(psycopg.connect(url, autocommit=True))
            started = time.perf_counter()
            db.execute("UPDATE chains SET requested = 'run'")
            done = "SELECT coalesce(sum(products), 0) FROM throughput"
            while db.execute(done).fetchone()[0] < tree.files:
                assert time.perf_counter() - started < 600, "the services did not finish"
                time.sleep(0.05)
            os.sync()
            seconds = time.perf_counter() - started
            return Measure(seconds, 0, parents_share=parents_share(service.pid))

    def rclone(self, tree, *options, to=None):
        source = tree if to else tree.cached()
        command = [self.peers / "rclone", "copy", *options, source.path, to or self.scratch()]
        return measure(command, self.folder, {"RCLONE_CONFIG": os.devnull})

    def site_on_sftp(self, tree, port, keys, **chain):
        path = {"path": f"sftp://127.0.0.1:{port}{tree.path}", "key": str(keys / "key")}
        return self.site(
            tree, kind={"paths": [path | {"known_hosts": str(keys / "hosts")}]}, chain=chain
        )

    def rclone_from_sftp(self, tree, port, keys, to=None):
        """With no shell on the server, it cannot compare checksums."""
        options = {"host": "127.0.0.1", "port": port, "key-file": keys / "key"}
        options |= {"known-hosts-file": keys / "hosts", "shell-type": "none"}
        flags = [f"--sftp-{key}={value}" for key, value in options.items()]
        return self.rclone(Tree(f":sftp:{tree.path}", tree.files), *flags, to=to)

    def sr3_post(self, tree):
        home = self.scratch()
        (home / "sr3/post").mkdir(parents=True)
        (home / "sr3/credentials.conf").write_text(f"{servers.BROKER}\n")
        folders = 1 + len(os.listdir(tree.path))  # it announces these too
        with servers.counted_exchange(tree.files + folders) as exchange:
            # Its default broker is a public host, so the local one is named for both sides.
            (home / "sr3/post/bench.conf").write_text(
                "broker amqp://guest@127.0.0.1:5672/\n"
                "post_broker amqp://guest@127.0.0.1:5672/\n"
                f"post_exchange {exchange}\n"
                "post_baseUrl file:/\npost_baseDir /\n"
                "identity md5\nrecursive True\nlogLevel warning\n"
            )
            places = {"XDG_CONFIG_HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}
            command = [self.peers / "sr3_post", "--config", "bench", "--path", tree.cached().path]
            return measure(command, home, places)
