"""Explains why a file is not in the ledger, for `explain`."""

import glob
import os
from contextlib import suppress
from pathlib import Path

from sqlmodel import col, select

from dataprovider import clock, own_files, places
from dataprovider.acquisition import control
from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.scan import left_out, since
from dataprovider.acquisition.scan.own_places import OwnPlaces
from dataprovider.acquisition.scan.scan import PathScan
from dataprovider.acquisition.sources import Sources
from dataprovider.batches import Stop
from dataprovider.config.settings import Config
from dataprovider.db.database import Database
from dataprovider.formats import json
from dataprovider.names import as_text, below, file_url, is_within
from dataprovider.places import is_remote
from dataprovider.plugins.globs import Globs
from dataprovider.sources.disk import Disk
from dataprovider.sources.source import Closed, Sort, Source

RUN = "Run `dataprovider run`."
NOTHING = "Nothing to do."
_FIX_AND_RUN = "Fix the cause, then run `dataprovider run`."


def made_from(db: Database, config: Config, path: str) -> list[Entry]:
    """Returns the entries of the SIP files that a scan plugin has made and that list this file."""
    url, found = json.dumps(file_url(path)), []
    for name, chain in config.chains.items():
        for date in since.dates_of(db, name, chain):
            if below(path, date.path) and chain.files[date.kind].scan.needs("scan"):
                made = PathScan(config, date, Stop()).work_dir.glob(
                    f"*/{glob.escape(Path(path).stem)}.json"
                )
                paths = [str(sip_file) for sip_file in made if url in sip_file.read_bytes()]
                found += db.find(select(Entry).where(col(Entry.path).in_(paths)))
    return found


def why_unknown(db: Database, config: Config, path: str) -> tuple[str, str]:
    """Returns why the ledger does not have the path, and the advice on what to do next."""
    for state in control.states(db).values():
        for place, reason in (
            problem for problem in state.scan_problems if is_within(as_text(path), problem[0])
        ):
            return (
                f"The last scan of {state.name} failed at {place}: {reason}",
                _FIX_AND_RUN,
            )
    if taker := _taker_of_folder(db, config, path):
        return taker
    if answer := _why_no_file(config, path):
        return answer
    reasons, advice = [], "Change chains.yaml, or move the file."
    for name, chain in config.chains.items():
        for date in since.dates_of(db, name, chain):
            if not (relative := below(path, date.path)):
                continue
            scan, kind = PathScan(config, date, Stop()), chain.files[date.kind]
            if kind.scan.needs("scan"):  # This scan plugin writes files, so only a run may call it.
                reason = f"{kind.scan.name} has made no SIP file that lists it"
            elif any(file.location == path for file in scan.files([path])):
                advice = RUN if chain.active else f"It is inactive. Run `dataprovider run {name}`."
                return f"Chain {name} will take it as {date.kind}, but has not yet seen it.", advice
            elif any(Globs(scan.business).match(part, relative) for part in relative.split("/")):
                reason, advice = "it is a marker, a checksum file or an acknowledgement", NOTHING
            elif path.endswith(own_files.RECEIPT_ENDING) and OwnPlaces(
                config, name, date.path
            ).is_a_receipt(path):
                reason, advice = "it is a receipt", NOTHING
            elif scan.notes.too_old:
                reason = f"it is older than the since-date {clock.iso_or_none(date.floor)}"
                advice = f"To take it, run `dataprovider since {name} --set DATE`."
            else:
                reason = why_closed(scan.source, path) or left_out.why_not(kind, relative)
            reasons.append(f"For {name}.{date.kind}, {reason}.")
    return " ".join(reasons) or "It is in no scan path.", advice


def _why_no_file(config: Config, location: str) -> tuple[str, str] | None:
    """Returns the reason and advice if a location has no regular file, and otherwise None."""
    servers = {
        root: source
        for chain in config.chains
        for root, source in Sources(config, chain, Stop()).servers.items()
    }
    source: Source = next(
        (server for root, server in servers.items() if is_within(location, root)), Disk("/")
    )
    if is_remote(location) and source.root not in servers:
        known = f" Those on servers are: {', '.join(servers)}." if servers else ""
        return f"It is in no scan path.{known}", "Write its URL as chains.yaml does."
    try:
        item = source.look(location)
    except OSError as error:
        return f"It cannot be looked at: {error.strerror}.", _FIX_AND_RUN
    if item is None and not os.path.islink(location):
        return "There is no such file, and no scan has met it.", NOTHING
    if item and item.sort == Sort.FOLDER and not os.path.islink(location):
        return "It is a folder.", "To take it whole as a product, match it with `folders`."
    if not item or item.sort != Sort.FILE:
        return "It is not a regular file, and only those are acquired.", NOTHING
    return None


def _taker_of_folder(db: Database, config: Config, path: str) -> tuple[str, str] | None:
    """Returns the reason and advice if the path is, or is in, a folder that `folders` matches."""
    for name, chain in config.chains.items():
        for date in since.dates_of(db, name, chain):
            kind = chain.files[date.kind]
            is_folder = os.path.isdir(path) or (
                is_remote(path) and kind.may_take(date.path, path, True)
            )
            if not (folder := kind.folder_around(date.path, f"{path}/." if is_folder else path)):
                continue
            scan = PathScan(config, date, Stop())
            if any(scan.files([folder])):
                return f"Chain {name} will take {folder} whole, but has not yet seen it.", RUN
            if scan.notes.too_old:
                why = f"{folder} is older than the since-date {clock.iso_or_none(date.floor)}."
                return why, f"To take it, run `dataprovider since {name} --set DATE`."
            if scan.notes.problems:
                return " ".join(scan.notes.problems[0]), _FIX_AND_RUN
            if closed := why_closed(scan.source, f"{folder}/.x"):
                return f"It is passed over: {closed}.", NOTHING
            if os.path.islink(folder):
                return f"{folder} is a link, and scans follow none to a folder.", "Move it there."
            return f"{folder} has no file in it, or `ignore` leaves it out.", NOTHING
    return None


def why_closed(source: Source, path: str) -> str | None:
    """Returns why scans do not enter a folder above the path, or None if they enter them all."""
    with suppress(OSError):
        if storage := source.storage_around(os.path.dirname(path)):
            return f"{storage} is a site's storage or state folder, which scans never enter"
    for folder in places.and_above(os.path.dirname(path)):
        if not below(folder, source.root):
            break
        if os.path.islink(folder):
            return f"{folder} is a link, and scans follow none to a folder"
        try:
            with suppress(OSError):
                source.require_open(folder)
        except Closed:
            return (
                f"`move` has written to {folder}. To have it scanned, remove its "
                f"{own_files.MOVED_KEEP_OUT}"
            )
    return None
