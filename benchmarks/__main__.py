"""Runs the benchmarks, and prints a Markdown table. Exits 1 if a ratio misses its limit."""

import argparse
import compileall
import os
import platform
import sys
import tempfile
from functools import partial
from pathlib import Path

import dataprovider
from benchmarks import catalogues, pages, readers, servers
from benchmarks.contestants import Arena
from benchmarks.measuring import DATAPROVIDER, alternate, measure, median_of

RELEASE = "The release 94b3f31"

missed = []


def row(work, ours, against, theirs, limit=None, unit="s"):
    ratio = ours / theirs
    if limit and ratio > limit:
        missed.append(work)
    figures = [f"{value:.{2 if unit == 's' else 0}f} {unit}" for value in (ours, theirs)]
    cells = [work, figures[0], against, figures[1], f"{ratio:.2f}", f"{limit:.3g}" if limit else ""]
    print(f"| {' | '.join(cells)} |", flush=True)


def database_row(home, products):
    size = sum(it.stat().st_size for it in home.glob(".dataprovider/dataprovider.db*"))
    print(f"| The database, for each of {products:,} products | {size / products:.0f} bytes |")


def bucket(arena, runs):
    peer = "`rclone copy --transfers 8`"
    with servers.distant_s3(arena.scratch()) as new_bucket:
        for tree, work, limit in (
            (arena.tree(1000), "1,000 files of 4 KiB into a bucket 30 ms away", 1.0),
            (arena.tree(4, 128 * 1024**2), "4 files of 128 MiB into that bucket", 1.2),
        ):
            ours, theirs = alternate(
                runs,
                partial(arena.archive_in_a_bucket, tree, new_bucket),
                partial(arena.rclone_to_a_bucket, tree, new_bucket),
            )
            row(work, ours.seconds, peer, theirs.seconds, limit)
        row("The same: peak memory", ours.megabytes, peer, theirs.megabytes, unit="MB")


def get(arena, runs):
    tree = arena.tree(10_000)
    arena.run(home := arena.site(tree), tree.files)
    ours, theirs = alternate(runs, partial(arena.get_all, home), partial(arena.rclone, tree))
    row("`get` of 10,000 small products", ours.seconds, "`rclone copy`", theirs.seconds, 2.0)


def small(arena, runs):
    peer, options = "`rclone copy --checksum --transfers 8`", ("--checksum", "--transfers", "8")
    tree = arena.tree(20_000, content="CSV")
    ours, released, declared, theirs = alternate(
        runs,
        partial(arena.archive, tree, declared=False),
        partial(arena.archive, tree, arena.release, declared=False),
        partial(arena.archive, tree),
        partial(arena.rclone, tree, *options),
    )
    work = "20,000 CSV files of 4 KiB, default settings"
    row(work, ours.seconds, RELEASE, released.seconds, 0.85)
    row("The same", ours.seconds, peer, theirs.seconds)
    row("The same, declared type", declared.seconds, peer, theirs.seconds)


def types(arena, runs):
    """libmagic takes longest over plain text, and over bytes that match none of its rules."""
    for content, name in (("text", "plain text"), ("bytes", "unknown bytes")):
        tree = arena.tree(10_000, content=content)
        each = (partial(arena.archive, tree, it, declared=False) for it in arena.both_programs)
        ours, theirs = alternate(runs, *each)
        row(f"10,000 files of 4 KiB of {name}", ours.seconds, RELEASE, theirs.seconds)


def sidecar(arena, runs):
    tree = arena.tree_with_headers(10_000)
    each = (partial(arena.archive_with_sidecars, tree, it) for it in arena.both_programs)
    ours, theirs = alternate(runs, *each)
    work = "10,000 products of a CSV file and an XML header, with `sidecar`"
    row(work, ours.seconds, RELEASE, theirs.seconds, 1.0)


def netcdf(arena, runs):
    tree = arena.tree_of_netcdf(1000)
    ours, theirs = alternate(
        runs,
        partial(arena.archive, tree, declared=False, chain={"sip": "read_metadata"}),
        partial(arena.loop_over_axes, tree),
    )
    work = "1,000 small NetCDF files with `read_metadata`"
    row(work, ours.seconds, "A netCDF4 loop over their axes", theirs.seconds, 2.2)


def wait(arena, runs):
    each = (partial(arena.waits_for_single_files, it) for it in arena.both_programs)
    ours, theirs = alternate(runs, *each)
    work = "From a file's close to INGESTED, with `watch` and `settle: 0s`"
    row(work, ours.seconds * 1000, RELEASE, theirs.seconds * 1000, 0.65, "ms")


def lists(arena, runs):
    tree = arena.tree(300)
    homes = {program: arena.site(tree) for program in arena.both_programs}
    for program, home in homes.items():
        arena.run(home, tree.files, program)
    for command in ("status", "aips"):
        each = (partial(measure, [program, command], home) for program, home in homes.items())
        ours, theirs = alternate(5 * runs, *each)
        row(f"`{command}`, with 300 products", ours.seconds, RELEASE, theirs.seconds, 0.8)


def curate(arena, runs):
    """Each round archives the products, edits them all, and then deletes them all."""

    def rounds(count, times):
        found = [
            arena.archive_edit_and_delete(arena.tree(count, content="CSV")) for _ in range(times)
        ]
        return [median_of(own) for own in zip(*found, strict=True)]

    (archived, *many), (_, *few) = rounds(20_000, runs), rounds(5000, 1)
    for command, large, small in zip(("edit", "delete"), many, few, strict=True):
        row(
            f"`{command}` of 20,000 products",
            large.seconds,
            "Archiving them",
            archived.seconds,
            1.0,
        )
        row(
            "The same: peak memory", large.megabytes, "Our own at 5,000", small.megabytes, 1.3, "MB"
        )


def cores(arena, runs):
    tree = arena.tree(1500)
    for command, way in (("run", arena.run_on_cores), ("serve", arena.serve_on_cores)):
        for hook in ("validate", "sip"):
            two, one = alternate(runs, *(partial(way, tree, hook, count) for count in (2, 1)))
            work = f"1,500 files, a `{hook}` plugin of 20 ms, `{command}` on two cores"
            row(work, two.seconds, "Our own on one", one.seconds, 1 / 1.7)


def large(arena, runs):
    """rclone's time varies by far the most, with the memory that it is given. Its best counts."""
    tree = arena.tree(8, 256 * 1024**2)
    contestants = (
        partial(arena.archive, tree, declared=False),
        partial(arena.archive, tree, declared=False, chain={"checksum": "SHA-256"}),
        partial(arena.rclone, tree, "--checksum"),
    )
    md5, sha, theirs = alternate(runs + 2, *map(arena.leaving_nothing, contestants), pick=min)
    peer = "`rclone copy --checksum`"
    row("8 files of 256 MiB, MD5, the best runs", md5.seconds, peer, theirs.seconds, 0.75)
    row("The same, SHA-256", sha.seconds, peer, theirs.seconds, 0.65)


def idle(arena, runs):
    tree = arena.tree(200_000)
    home, copy = arena.site(tree), arena.scratch()
    arena.run(home, tree.files)
    database_row(home, tree.files)
    arena.rclone(tree, to=copy)
    ours, theirs = alternate(
        runs, partial(arena.run, home, 0), partial(arena.rclone, tree, to=copy)
    )
    row("200,000 known files, nothing new", ours.seconds, "`rclone copy`", theirs.seconds, 0.7)


def verify(arena, runs):
    for tree, work, limit in (
        (arena.tree(8, 256 * 1024**2), "8 files of 256 MiB", 1.0),
        (arena.tree(20_000), "20,000 files of 4 KiB", 1.5),
    ):
        arena.run(home := arena.site(tree), tree.files)
        arena.rclone(tree, to=(copy := arena.scratch()))
        check = partial(
            measure,
            [arena.peers / "rclone", "check", tree.path, copy],
            home,
            {"RCLONE_CONFIG": os.devnull},
        )
        ours, theirs = alternate(runs, partial(measure, [DATAPROVIDER, "verify"], home), check)
        row(f"`verify`, {work}", ours.seconds, "`rclone check`", theirs.seconds, limit)


def broker(arena, runs):
    tree = arena.tree(5000)
    ours, theirs = alternate(
        runs, partial(arena.archive_through_broker, tree), partial(arena.sr3_post, tree)
    )
    row("5,000 files through RabbitMQ", ours.seconds, "`sr3_post`", theirs.seconds)


def sftp(arena, runs):
    peer = "`rclone copy`"
    with servers.openssh(keys := arena.scratch()) as port:

        def archive(tree, **chain):
            return arena.run(arena.site_on_sftp(tree, port, keys, **chain), tree.files)

        def serve(tree):
            site = arena.site_on_sftp(tree, port, keys, settle=0)
            return arena.run_by_a_service(site, tree.files)

        measures = []
        for tree, work, limit in (
            (arena.tree(4, 256 * 1024**2), "4 files of 256 MiB", 1.3),
            (arena.tree(2000), "2,000 files of 4 KiB", 2),
        ):
            ours, served, settling, theirs = alternate(
                runs,
                partial(archive, tree, settle=0),
                partial(serve, tree),
                partial(archive, tree),
                partial(arena.rclone_from_sftp, tree, port, keys),
            )
            row(f"From OpenSSH, {work}, `settle: 0s`", ours.seconds, peer, theirs.seconds)
            row("The same, by a service that is up", served.seconds, peer, theirs.seconds, limit)
            row(
                "The same, by `run`, waiting the default 2 s",
                settling.seconds,
                peer,
                theirs.seconds,
            )
            measures.append(ours)
        few = archive(arena.tree(4, 16 * 1024**2), settle=0)
        work = "Peak memory, 4 files of 256 MiB from OpenSSH"
        row(work, measures[0].megabytes, "our own at 16 MiB", few.megabytes, 1.2, "MB")

        tree, copy = arena.tree(20_000), arena.scratch()
        arena.run(home := arena.site_on_sftp(tree, port, keys), tree.files)
        arena.rclone(tree, to=copy)
        ours, served, theirs = alternate(
            runs,
            partial(arena.run, home, 0),
            partial(arena.run_by_a_service, home, tree.files),
            partial(arena.rclone_from_sftp, tree, port, keys, copy),
        )
        row("From OpenSSH, 20,000 known files", ours.seconds, peer, theirs.seconds)
        row("The same, by a service that is up", served.seconds, peer, theirs.seconds, 1.2)


def scale(arena, runs):
    trees = arena.tree(20_000), arena.tree(200_000), arena.tree(200_000, per_folder=200_000)
    few, many, flat = alternate(runs, *(partial(arena.archive, tree) for tree in trees))
    own = "our own at 20,000"
    row("Time per file at 200,000", many.seconds * 5, own, few.seconds * 50, 1.25, "µs")
    for work, it in (("Peak memory at 200,000", many), ("The same, in one folder", flat)):
        if few.megabytes:
            row(work, it.megabytes, own, few.megabytes, min(1.3, 300 / few.megabytes), "MB")


def folder(arena, _):
    trees = arena.tree(10_000), arena.tree(100_000)
    (few, small), (many, large) = map(arena.archive_as_one_folder, trees)
    work, own = "One folder of 100,000 files through RabbitMQ, once", "our own at 10,000"
    row(f"{work}: time per file", many.seconds * 10, own, few.seconds * 100, 1.25, "µs")
    row("The same: peak memory", many.megabytes, own, few.megabytes, 600 / few.megabytes, "MB")
    times = [
        arena.slowest_page(home, "/ui/products/1", f"/ui/aips/{tree.path.name}", "/ui/archive")
        for home, tree in zip((small, large), trees, strict=True)
    ]
    row("The same: its slowest page", times[1], own, times[0], 1 / times[0])


def metadata(arena, _):
    small, large = map(arena.describe_a_netcdf_file, (16, 16_384))
    work, own = "Peak memory of a run that describes 2 GiB of NetCDF", "our own at 2 MiB"
    row(work, large.megabytes, own, small.megabytes, 200 / small.megabytes, "MB")


def search(arena, _):
    with servers.database() as for_few, servers.database() as for_many:
        for name, urls in (("SQLite", (None, None)), ("PostgreSQL", (for_few, for_many))):
            few, many = (
                arena.search(count, database=url)
                for count, url in zip((10_000, 1_000_000), urls, strict=True)
            )
            for key, seconds in many.items():
                work, limit = f"1,000,000 AIPs on {name}: a first page by {key}", 0.1 / few[key]
                row(
                    work,
                    seconds * 1000,
                    "our own at 10,000",
                    few[key] * 1000,
                    limit if key in ("day", "box") else None,
                    "ms",
                )


def stac(arena, _):
    for name, (first, far) in arena.stac_pages(1_000_000).items():
        work = f"1,000,000 AIPs, a STAC search of {name}: its thousandth page"
        row(work, far * 1000, "its first", first * 1000, unit="ms")
        missed.extend([work] * (max(first, far) > 0.2))


def access(arena, _):
    tree = arena.tree(1, 4 * 1024**2)
    home = arena.site(tree, chain={"watch": True, "settle": 0}, **readers.settings())
    catalogues.fill(home, 100_000, readers.OWNERS)
    arena.run(home, 1)
    with arena.web(home, "acquisition,ingest,web") as web:
        for name, reader, full in readers.first_pages(web):
            work = f"100,000 products, half hidden: a reader's search of {name}"
            row(work, reader * 1000, "The full token's", full * 1000, 1.5, "ms")
        (item,) = web.get("/stac/collections/bench/items").json()["features"]
        calm = readers.delivery_and_overview(web, tree.path, "calm")
        crowded, statuses = readers.in_a_crowd(
            web,
            item["assets"]["rawdata"]["href"],
            partial(readers.delivery_and_overview, web, tree.path, "crowded"),
        )
    for name, busy, quiet in zip(("A delivery", "The overview"), crowded, calm, strict=True):
        work = f"{name}, while 50 clients with no token search and download"
        row(work, busy * 1000, "With no client", quiet * 1000, unit="ms")
    print(f"| The clients' answers | {statuses[200]:,} served, {statuses[429]:,} told to wait |")


def catalogue(arena, _):
    home = arena.site(arena.tree(1, 1024), **readers.settings())
    catalogues.fill(home, 100_000, readers.OWNERS)
    with arena.web(home, "web") as web:
        for name, first, usual in readers.catalogue_pages(web):
            work = f"The catalogue of 100,000 products, with no token: {name}"
            row(work, usual * 1000, f"The limit (first visit: {first * 1000:.0f} ms)", 300, 1, "ms")


def zipped(arena, _):
    before, after = arena.memory_for_a_zip(1, 5 * 1024**3)
    row("Peak memory after a zip of 5 GiB", after, "before it", before, 1 + 100 / before, "MB")


def start(arena, runs):
    commands = [DATAPROVIDER, "--help"], [sys.executable, "-c", "import typer"]
    ours, theirs = alternate(5 * runs, *(partial(measure, it, arena.folder) for it in commands))
    peer = '`python -c "import typer"`'
    row("`dataprovider --help`", ours.seconds, peer, theirs.seconds, 2.0)


def postgres(arena, runs):
    tree = arena.tree(20_000)
    served, sqlite = alternate(
        runs, partial(arena.archive_by_a_service_on_postgres, tree), partial(arena.archive, tree)
    )
    row("20,000 files, PostgreSQL, `serve`", served.seconds, "`run` on SQLite", sqlite.seconds, 1.5)
    print(f"| The same: the parent's share of the processor time | {served.parents_share:.0%} |")


def million(arena, _):
    (few,), tree = alternate(3, partial(arena.archive, arena.tree(20_000))), arena.tree(1_000_000)
    home = arena.site(tree, chain={"expect": "1d"})
    many, own = arena.run(home, tree.files), "our own at 20,000"
    row("Time per file at 1,000,000, once", many.seconds, own, few.seconds * 50, 1.25, "µs")
    row("Peak memory at 1,000,000, once", many.megabytes, own, few.megabytes, 1.3, "MB")
    database_row(home, tree.files)
    print(f"\nA run with nothing new: {arena.run(home, 0).seconds:.1f} s.")
    for filters in ("", "--provider-id 0500/0500000.dat", "--tag none", "--bbox 0,0,1,1"):
        command = ["sh", "-c", f"'{DATAPROVIDER}' aips --json {filters} | head -n 20"]
        print(f"`aips {filters}`, to its first 20 lines: {measure(command, home).seconds:.1f} s.")
    with arena.web(home) as web:
        for path, (first, usual) in pages.times(web).items():
            print(f"{path}: {usual * 1000:.0f} ms, and {first * 1000:.0f} ms at the first visit.")
            if usual > (1 if path == "/metrics" else 0.3):
                missed.append(path)


# `make bench ARGS=waiting` runs these, which are the cases in which a user waits for us.
WAITING = (bucket, get, small, types, sidecar, netcdf, wait, lists)
CASES = {
    it.__name__: it
    for it in (
        start,
        *WAITING,
        curate,
        cores,
        large,
        verify,
        broker,
        postgres,
        sftp,
        idle,
        folder,
        metadata,
        search,
        stac,
        access,
        catalogue,
        zipped,
        scale,
        million,
    )
}


def main():
    parser = argparse.ArgumentParser(prog="benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"waiting, {', '.join(CASES)}; all but the last")
    parser.add_argument("--peers", type=Path, required=True, help="has rclone and sr3_post")
    parser.add_argument("--release", type=Path, required=True, help="the release to compare with")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--folder", help="where to work; by default, the temporary folder")
    given = parser.parse_args()
    groups = {"waiting": [case.__name__ for case in WAITING]}
    cases = [case for name in given.cases for case in groups.get(name, [name])]
    if unknown := set(cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    compileall.compile_dir(Path(dataprovider.__file__).parent, quiet=1)  # as pip does
    print(f"{os.cpu_count()} cores, {platform.platform()}, Python {platform.python_version()}\n")
    print("| Work | Ours | Against | Theirs | Ratio | Limit |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory(dir=given.folder) as folder:
        arena = Arena(Path(folder).absolute(), given.peers.absolute(), given.release.absolute())
        for name in cases or list(CASES)[:-1]:
            CASES[name](arena, given.runs)
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)


main()
