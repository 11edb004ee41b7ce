"""What `check` looks at beyond the configuration itself."""

import os
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from dataprovider import clock
from dataprovider.acquisition.scan import left_out
from dataprovider.acquisition.scan.own_places import OwnPlaces
from dataprovider.acquisition.scan.scan import PathScan
from dataprovider.acquisition.scan.since import SinceDate
from dataprovider.acquisition.sources import Sources
from dataprovider.archive.errors import Refusal
from dataprovider.batches import Interrupted, Stop
from dataprovider.config.chain import Chain, FileKind
from dataprovider.config.settings import Config
from dataprovider.content import mime
from dataprovider.errors import Problem, missing_extra
from dataprovider.formats.json import Json
from dataprovider.names import as_text, below, last_part
from dataprovider.notices import courier, letters
from dataprovider.service import status
from dataprovider.service.site import Site
from dataprovider.sources.disk import Disk
from dataprovider.sources.server import ServerSource

_LONGEST_LOOK = 2  # seconds
_MOST_COMPARED = 1000  # files


def of_chain(config: Config, name: str) -> Json:
    chain = config.chain(name)
    ticks = [time.time()]
    while chain.schedule and chain.active and len(ticks) <= 3:
        ticks.append(chain.schedule.after(ticks[-1]))
    warnings = []
    if len(chain.categories) > 1 and not config.ingest.embedded:
        warnings.append("It has several categories, and REGARDS takes only one from version 2.3.")
    if chain.has_folders and not config.ingest.embedded:
        warnings.append(
            "It takes folders, and another ingest will not keep their trees: REGARDS stores each "
            "file under its name alone."
        )
    for key, kind in chain.files.items() if chain.removes_sources else ():
        has_a_marker = any(step.name == "marker_file" for step in chain.steps_for(key))
        is_vouched_for = has_a_marker or any(
            it.name == "checksum_file" for it in chain.steps_for(key)
        )
        if not (kind.folders or is_vouched_for or kind.roots.isdisjoint(chain.remote_paths)):
            warnings.append(
                f"No server tells that a file of {key} is open, so an upload that pauses for "
                "longer than `settle` loses its end. Unless senders rename finished files, "
                "validate with `marker_file` or `checksum_file`."
            )
        if kind.folders and not (chain.manifests_of(key) or has_a_marker):
            warnings.append(
                f"Nothing says when a folder of {key} is complete, so a copy that pauses is "
                "removed in part. Set `manifest`, or validate with `marker_file`."
            )
        if kind.folders and not (chain.manifests_of(key) or kind.whole):
            warnings.append(
                f"A folder of {key} that comes again keeps the files that it no longer has. If "
                "each delivery is whole, as a Zarr store's is, set `whole: true`."
            )
    for key, kind in chain.files.items():
        slips = filter(None, map(left_out.slip_in, kind.glob or kind.folders))
        warnings += [f"The glob of {key} {slip}." for slip in slips]
    if any(it.name == "read_metadata" for it in chain.sip) and not find_spec("netCDF4"):
        warnings.append(str(missing_extra("Reading NetCDF, Zarr, GeoTIFF, FITS or CDF", "science")))
    warnings += _hints(config, name)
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


def _hints(config: Config, name: str) -> Iterator[str]:
    """What the first moments of a scan show of globs that match no file."""
    for key, kind in config.chain(name).files.items():
        for root in (
            sorted(kind.roots - config.chain(name).remote_paths.keys()) if kind.glob else ()
        ):
            scan = PathScan(config, SinceDate(chain=name, kind=key, path=root), stop := Stop())
            scan.note_all_that_is_left_out()
            (timer := threading.Timer(_LONGEST_LOOK, stop.set)).start()
            with suppress(Interrupted):
                if not any(scan.files()) and (hint := scan.notes.hint() or _slip(scan, kind, root)):
                    yield as_text(hint)
            timer.cancel()


def _slip(scan: PathScan, kind: FileKind, root: str) -> str | None:
    """For a scan that found no file. What is ignored on purpose is no sign of a slip."""
    examples = [
        (path, reason)
        for path, reason in scan.notes.left_out
        if not kind.ignored.match(last_part(path), below(path, root) or "")
    ]
    if not examples:
        return None
    path, reason = max(examples[:_MOST_COMPARED], key=lambda it: _likeness(it[0], kind))
    if not kind.patterns.match(last_part(path), relative := below(path, root) or ""):
        reason = left_out.why_not(kind, relative, os.path.isdir(path))  # not the other kinds'
    return f"No file of {scan.notes.kind} is there, and {path} is left out: {reason}."


def _likeness(path: str, kind: FileKind) -> int:
    """How many characters its name has in common with the nearest glob."""
    letters = Counter(last_part(path))
    return max((letters & Counter(glob)).total() for glob in kind.glob)


def _try_the_server(
    config: Config, chain: str, source: ServerSource
) -> tuple[str | None, str | None]:
    """Returns a problem, and a warning."""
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
    """Those that have left chains.yaml with something in them."""
    if site.storages.known().keys() - site.config.storages.keys():
        found = status.of_storages(site, status.Counting(site))
        yield from (it["error"] for it in found if not it["configured"])


def storage_remarks(site: Site) -> Iterator[str]:
    names = site.storages.names if site.config.ingest.embedded else []
    return filter(None, map(site.storages.remark_on_removal, names))


def notice_problems(config: Config, sends_a_trial: bool) -> Iterator[tuple[str, str | None]]:
    """Each recipient, with what is wrong."""
    for recipient in config.notify:
        try:
            if sends_a_trial:
                courier.try_out(recipient, config.tenant)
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
    """Whether files can be made in it, or it can itself be made."""
    existing = next(it for it in (folder, *folder.parents) if os.path.lexists(it))
    return existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)
