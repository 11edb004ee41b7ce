"""`check`: tries out the folders, servers, storages and recipients that a configuration names.

It also warns of settings that are valid but risky, and of likely mistakes in a glob.
"""

import os
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from dataprovider import clock
from dataprovider.acquisition.reports import trial_scan
from dataprovider.acquisition.scan import left_out
from dataprovider.acquisition.scan.own_places import OwnPlaces
from dataprovider.acquisition.sources import Sources
from dataprovider.archive import collections
from dataprovider.archive.catalogue.search import Search
from dataprovider.archive.catalogue.tables import Version
from dataprovider.archive.errors import Refusal
from dataprovider.batches import Stop
from dataprovider.config.chain import Chain
from dataprovider.config.settings import Config
from dataprovider.content import mime
from dataprovider.db import queries
from dataprovider.errors import Problem, missing_extra
from dataprovider.formats.json import Json
from dataprovider.names import as_text, counted
from dataprovider.notices import delivery, letters
from dataprovider.service import callers, status
from dataprovider.service.site import Site
from dataprovider.sources.disk import Disk
from dataprovider.sources.server import ServerSource


def of_chain(config: Config, name: str) -> Json:
    """Returns the chain's problems and warnings, and the times of its next three runs."""
    chain = config.chain(name)
    ticks = [time.time()]
    while chain.schedule and chain.active and len(ticks) <= 3:
        ticks.append(chain.schedule.after(ticks[-1]))
    warnings = []
    if len(chain.categories) > 1 and not config.ingest.embedded:
        warnings.append("It has several categories, and REGARDS takes only one from version 2.3.")
    if chain.has_folders and not config.ingest.embedded:
        warnings.append(
            "It takes folders, and an external ingest will not keep their trees: REGARDS stores "
            "each file under its name alone."
        )
    for storage in chain.storages:
        if (size := storage.size) and size.max is not None and size.max < (size.min or 0):
            warnings.append(f"No file goes to {storage.name}: in its `size`, max is below min.")
    if chain.removes_sources:
        for key in chain.files:
            warnings += _risks_of_removing(chain, key)
    for key, kind in chain.files.items():
        slips = filter(None, map(left_out.slip_in, kind.glob or kind.folders))
        warnings += [f"The glob of {key} {slip}." for slip in slips]
    if any(step.name == "read_metadata" for step in chain.sip) and not find_spec("netCDF4"):
        warnings.append(str(missing_extra("Reading NetCDF, Zarr, GeoTIFF, FITS or CDF", "science")))
    warnings += map(as_text, trial_scan.warnings(config, name))
    problems = [*_folder_problems(config, name), *_detection_problems(chain)]
    with ThreadPoolExecutor() as threads:
        servers = Sources(config, name, Stop()).servers.values()
        for problem, warning in threads.map(partial(_try_the_server, config, name), servers):
            problems += filter(None, [problem])
            warnings += filter(None, [warning])
    if chain.watch and chain.remote_paths:
        warnings.append("`watch` hears only of local folders. Servers are scanned on `schedule`.")
    if chain.reference and any(step.name != "acknowledge" for step in chain.post_process):
        warnings.append("With `reference`, no file is deleted, moved or given to a command.")
    if chain.post_process and any(step.name == "sip_file" for step in chain.sip):
        warnings.append("Post-processing sees the SIP file, and not the files that it lists.")
    return {
        "chain": name,
        "active": chain.active,
        "watch": chain.watch,
        "nextRuns": [clock.iso(tick) for tick in ticks[1:]],
        "problems": list(map(as_text, problems)),
        "warnings": warnings,
    }


def _risks_of_removing(chain: Chain, key: str) -> Iterator[str]:
    """Yields a warning for each setting that makes `delete` or `move` risky for this kind."""
    kind, steps = chain.files[key], {step.name for step in chain.steps_for(key)}
    if kind.folders:
        if not (chain.manifests_of(key) or "marker_file" in steps):
            yield (
                f"Nothing says when a folder of {key} is complete, so a copy that pauses is "
                "removed in part. Set `manifest`, or validate with `marker_file`."
            )
        if not (chain.manifests_of(key) or kind.whole):
            yield (
                f"A folder of {key} that comes again keeps the files that it no longer has. If "
                "each delivery is whole, as a Zarr store's is, set `whole: true`."
            )
    elif steps.isdisjoint(["marker_file", "checksum_file"]):
        if not kind.roots.isdisjoint(chain.remote_paths):
            yield (
                f"No server tells that a file of {key} is open, so an upload that pauses for "
                "longer than `settle` loses its end. Unless senders rename finished files, "
                "validate with `marker_file` or `checksum_file`."
            )
        upload = "a.part"
        is_matched = kind.scan.name == "glob" and kind.patterns.match(upload, upload)
        if kind.ignore and is_matched and not kind.ignored.match(upload, upload):
            yield (
                f"The `ignore` of {key} replaces the usual list, so an upload such as {upload} is "
                "archived and removed. Add your senders' temporary names to it."
            )


def _try_the_server(
    config: Config, chain: str, source: ServerSource
) -> tuple[str | None, str | None]:
    """Connects to a scan path's server. Returns a problem and a warning, each possibly None."""
    root, settings = source.root, source.settings
    try:
        OwnPlaces(config, chain, root).require_outside(source)
        is_empty = source.is_empty()
    except OSError as error:
        return f"{root} cannot be scanned: {error.strerror}.", None
    if is_empty and not source.has_folders:
        return None, f"No key starts with {root}/. S3 cannot tell that from a wrong prefix."
    if (scheme := settings.url.scheme) in ("ftp", "http") and (settings.password or settings.token):
        secret = "password" if settings.password else "token"
        return None, f"{root} is sent its {secret} in the clear. Use {scheme}s:// if you can."
    return None, None


def _folder_problems(config: Config, name: str) -> Iterator[str]:
    chain = config.chain(name)
    for root in map(str, chain.roots):
        try:
            OwnPlaces(config, name, root).require_outside(Disk(root))
        except OSError as error:
            yield f"{root} cannot be scanned: {error.strerror}."
    if chain.receipts and not chain.root_for_receipts and not _is_writable(Path(chain.receipts)):
        yield f"Receipts cannot be written to {chain.receipts}."
    for folder in dict.fromkeys(chain.output_folders()):
        if not _is_writable(folder):
            yield f"Post-processing cannot write to {folder}."


def _detection_problems(chain: Chain) -> Iterator[str]:
    """Yields a problem if the chain needs to detect MIME types, and that cannot be done."""
    steps = {step.name for key in chain.files for step in chain.steps_for(key)}
    if "mime_type" in steps or not all(kind.mime_type for kind in chain.files.values()):
        try:
            mime.check_rules()
        except Problem as problem:
            yield f"{problem}."


def storage_problems(site: Site) -> Iterator[str]:
    config = site.config
    if not config.ingest.embedded:
        return
    unused = {name for name in site.storages.closed() if not config.chains_in(name)}
    for name, settings in config.storages.items():
        if name in unused:
            continue
        try:
            site.ownership.confirm(name)
        except Refusal as problem:
            yield str(problem)
            continue
        if settings.path and not _is_writable(settings.path):
            yield f"Storage {name} cannot write to {settings.path}."


def lost_storages(site: Site) -> Iterator[str]:
    """Yields an error for each storage that has left chains.yaml while it still holds data."""
    if site.storages.known().keys() - site.config.storages.keys():
        found = status.of_storages(site, status.Counting(site))
        yield from (storage["error"] for storage in found if not storage["configured"])


def storage_remarks(site: Site) -> Iterator[str]:
    """Yields a remark for each storage that may keep the bytes of deleted files."""
    names = site.storages.names if site.config.ingest.embedded else []
    return filter(None, map(site.storages.remark_on_removal, names))


def notice_problems(site: Site, sends_a_trial: bool) -> Iterator[tuple[str, str | None]]:
    """Yields each recipient's label with its problem, or with None if it has none."""
    for recipient in site.config.notify:
        try:
            if sends_a_trial:
                delivery.try_out(recipient, site.config.tenant)
                delivery.start_again(site.db, recipient.key)
            elif not recipient.is_a_webhook:
                letters.service_for(recipient)
            yield recipient.label, None
        except Problem as problem:
            yield recipient.label, str(problem)


def check_broker(config: Config) -> None:
    if config.broker:
        from dataprovider.bus.amqp import Broker

        with Broker(config.broker, config.tenant).connect():
            pass


def _is_writable(folder: Path) -> bool:
    """Returns whether files can be made in the folder or, if it is missing, it can be made."""
    existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    return existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)


def what_is_public(site: Site) -> list[str]:
    """Returns a line for each public collection, or one that says that there is none."""
    db, config, lines = site.db, site.config, []
    if not (config.public_collections and config.ingest.embedded):
        return ["Nothing is public: every search and download needs a token."]
    placements, is_hidden = (
        collections.placements(db, config),
        collections.is_under_embargo(db, config),
    )
    for name in config.public_collections:
        own = Search(placements=placements[name]).conditions(db)
        hidden = queries.count(db, Version, *own, is_hidden)
        released = counted(queries.count(db, Version, *own) - hidden, "product")
        embargo = config.collection(name).embargo
        rule = f"an embargo of {clock.duration_text(embargo)}" if embargo else "no embargo"
        lines.append(f"{name} is public, with {rule}: {released} released, {hidden:,} not yet.")
    return lines


def access_warnings(site: Site) -> Iterator[str]:
    yield from callers.warnings(site.db, site.config)
    if warning := collections.with_unreadable_dates(site.db)["warning"]:
        yield warning
