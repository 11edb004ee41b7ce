"""Why a file or a product is where it is, and what to do next."""

import os
from pathlib import Path

from sqlmodel import col, select

from dataprovider import clock, own_files
from dataprovider.acquisition import control
from dataprovider.acquisition.files import since
from dataprovider.acquisition.files.entry import Entry
from dataprovider.acquisition.files.inventory import inventory_of
from dataprovider.acquisition.files.scan import PathScan
from dataprovider.acquisition.products.lifecycle import IN_FLIGHT
from dataprovider.acquisition.products.product import TrackedProduct
from dataprovider.acquisition.reports import listing
from dataprovider.acquisition.sources.stray_names import is_litter
from dataprovider.acquisition.states import FileState, SipState
from dataprovider.batches import Stop
from dataprovider.config.chain import FileKind
from dataprovider.config.settings import Config
from dataprovider.db.database import Database
from dataprovider.errors import NotFound
from dataprovider.formats.json import Json
from dataprovider.names import as_text, below, first_few, folders_above, is_within
from dataprovider.plugins.arguments import File
from dataprovider.plugins.globs import Globs

_RESTART = "Fix the cause, then run `dataprovider restart-errors`."
_RUN = "Run `dataprovider run`."
_NOTHING = "Nothing to do."


def explain(db: Database, config: Config, subject: str, now: float) -> list[Json]:
    path = os.path.abspath(subject)
    query = select(Entry).where(col(Entry.path).in_([path, *folders_above(path)]))
    found = (it for it in db.find(query.order_by(col(Entry.id))) if it.is_folder or it.path == path)
    if latest := {(it.chain, it.kind): it for it in found}:
        return [_of_entry(db, entry, now) | _of_part(db, entry, path) for entry in latest.values()]
    if product := listing.find_product(db, as_text(subject)):
        return [of_product(db, product, now)]
    if not os.path.lexists(path):
        raise NotFound(f'"{subject}" is neither a product nor a file. See `dataprovider products`.')
    why, advice = _why_unknown(db, config, path)
    return [{"path": as_text(path), "state": None, "why": as_text(why), "next": advice}]


def of_product(db: Database, product: TrackedProduct, now: float) -> Json:
    why, advice = _why_product(product, now)
    files = listing.files_of(db, product)
    folders = [it for it in files if it.is_folder and it.state == FileState.ACQUIRED]
    if any(it.found.fault == product.error for it in folders if product.error):
        advice = "Have what is wrong delivered again. The next run checks it."
    for folder in (it for it in folders if it.found.hold_it_back and not os.path.isdir(it.path)):
        why += f" {folder.path} has since gone."
        advice = "Deliver it again, if it is still wanted under this name."
    if product.sip_state == SipState.INGESTED and (unlisted := _not_in_the_sip(product, files)):
        why += f" Its SIP plugins left out {first_few(unlisted)}: the archive has no copy of that."
    for folder in (it for it in folders if it.found.left_out):
        names = first_few(inventory_of(db, folder).left_out)
        why += (
            f" Left out of {folder.name}, as litter, a closed folder or no regular file: {names}."
        )
    history = [
        {"date": clock.iso(it.at), "state": it.state, "sipState": it.sip_state, "note": it.note}
        for it in product.history
    ]
    return listing.product_json(product, now) | {
        "why": as_text(why),
        "next": advice,
        "files": [listing.file_json(entry) for entry in files],
        "history": history,
        "droppedTransitions": product.dropped_transitions,
    }


def _not_in_the_sip(product: TrackedProduct, files: list[Entry]) -> list[str]:
    own = [it for it in files if it.state == FileState.ACQUIRED and not it.is_folder]
    sip = product.sip.lower() if own and product.sip and b'"ref":' not in product.sip else None
    return [it.name for it in own if sip and f'"{it.checksum}"'.encode() not in sip]


def _why_product(product: TrackedProduct, now: float) -> tuple[str, str]:
    missing = first_few(product.missing, 20)
    match product.sip_state:
        case SipState.NOT_SCHEDULED:
            overdue = " It is overdue." if product.is_overdue(now) else ""
            return f"A mandatory file is missing: {missing}.{overdue}", "Deliver the missing file."
        case SipState.NOT_SCHEDULED_INVALID:
            return (
                f"It has {product.error}" + (f". Also missing: {missing}." if missing else ""),
                "Move or rename the file that is too many, then run `dataprovider run`.",
            )
        case _ if product.error:
            return product.error, _RESTART
        case SipState.SCHEDULED if product.answer in IN_FLIGHT:
            return "It has changed, and waits for the answer about its earlier SIP.", _NOTHING
        case SipState.SCHEDULED if product.due and product.due > now:
            return f"It is held until {clock.iso(product.due)} for: {missing}.", _NOTHING
        case SipState.SCHEDULED:
            return "Its SIP is about to be generated.", _RUN
        case SipState.SCHEDULED_INTERRUPTED:
            return "Its chain was stopped before its SIP was generated.", _RUN
        case SipState.SUBMITTED:
            return "The ingest has not answered yet.", "Check that the ingest is running."
        case SipState.WAITING_VERSIONING_MODE:
            advice = (
                f"Run `dataprovider decide {product.request_id} INC_VERSION` (or REPLACE, IGNORE)."
            )
            return "The archive has an earlier version, and versioning is MANUAL.", advice
        case SipState.IGNORED:
            return "The archive keeps its earlier version, as versioning is IGNORE.", _NOTHING
        case SipState.DELETED:
            return "Its AIP was deleted.", "To archive it again, deliver or touch one of its files."
    if product.wanted_by:
        why = f"Its sources are kept, as chain {product.wanted_by} still wants one of them."
        return (
            f"It is archived as {product.sip_id}. {why}",
            f"See `dataprovider status {product.wanted_by}`.",
        )
    optional = f" An optional file has not come: {missing}." if missing else ""
    return f"It is archived as {product.sip_id}.{optional}", _NOTHING


def _of_entry(db: Database, entry: Entry, now: float) -> Json:
    shown = listing.file_json(entry)
    product = listing.find_product(db, entry.product) if entry.product else None
    if entry.state == FileState.ACQUIRED and product:
        told = of_product(db, product, now)
        why = f"It is in the product {product.name}. {told['why']}"
        shown |= {key: told[key] for key in ("sipState", "sipId", "history", "droppedTransitions")}
        shown |= {"why": why, "next": told["next"], "productError": told["error"]}
    else:
        why, advice = _why_entry(entry)
        shown |= {"why": as_text(why), "next": advice}
    if os.path.isfile(entry.path) and File.of("", "", os.stat(entry.path)).stamp != entry.stamp:
        shown |= {"why": f"{shown['why']} It has changed since it was last seen.", "next": _RUN}
    return shown


def _of_part(db: Database, folder: Entry, path: str) -> Json:
    """For a path in a folder that was read, and that did not have it."""
    inner = below(path, folder.path)
    if not inner or folder.state != FileState.ACQUIRED or os.path.isdir(path):
        return {}
    if inner in inventory_of(db, folder).members:
        return {}
    if not os.path.lexists(path):
        why, advice = (
            f"{folder.name} has no such file.",
            f"See `dataprovider explain {folder.product}`.",
        )
    elif closed := _why_closed(path, folder.path):
        why, advice = f"It is left out: {closed}.", _NOTHING
    elif is_litter(inner):
        why, advice = "It is the litter of an operating system, and is left out.", _NOTHING
    elif not os.path.isfile(path):
        why, advice = "It is not a regular file, and only those are acquired.", _NOTHING
    else:
        why, advice = f"It came after {folder.name} was last read.", _RUN
    return {
        "path": as_text(path),
        "state": None,
        "sipState": None,
        "why": as_text(why),
        "next": advice,
    }


def _why_entry(entry: Entry) -> tuple[str, str]:
    match entry.state:
        case FileState.IN_PROGRESS:
            return entry.error or "It was still arriving when it was last seen.", _RUN
        case FileState.VALID:
            return "It has been read, and the run ended before it joined its product.", _RUN
        case FileState.SKIPPED:
            advice = f"To take it, run `dataprovider since {entry.chain} --reset`, then run again."
            return f"It is {entry.error}.", advice
        case FileState.SUPERSEDED:
            return f"It has left its product: {entry.error or 'another took its place'}.", _NOTHING
    if not os.path.lexists(entry.path):
        return f"{entry.error} It has since gone.", "`dataprovider restart-errors` will forget it."
    retry = f" It will be tried again from {clock.iso(entry.due)}." if entry.due else ""
    return f"{entry.error}{retry}", _RESTART


def _why_unknown(db: Database, config: Config, path: str) -> tuple[str, str]:
    for state in control.states(db).values():
        for place, reason in (it for it in state.scan_problems if is_within(as_text(path), it[0])):
            return (
                f"The last scan of {state.name} failed at {place}: {reason}",
                f"Fix the cause. Then: {_RUN}",
            )
    if taker := _taker_of_folder(db, config, path):
        return taker
    if os.path.isdir(path) and not os.path.islink(path):
        return "It is a folder.", "To take it whole as a product, match it with `folders`."
    if not os.path.isfile(path):
        return "It is not a regular file, and only those are acquired.", _NOTHING
    reasons, advice = [], "Change chains.yaml, or move the file."
    for name, chain in config.chains.items():
        for date in since.dates_of(db, name, chain):
            if not (relative := below(path, date.path)):
                continue
            scan, kind = PathScan(config, date, Stop()), chain.files[date.kind]
            if kind.scan.needs("scan"):  # it writes files, so only a run may call it
                reason = (
                    f"{kind.scan.name} makes SIP files of what it finds: see `dataprovider aips`"
                )
            elif any(file.location == path for file in scan.files([path])):
                return f"Chain {name} will take it as {date.kind}, but has not yet seen it.", _RUN
            elif scan.notes.too_old:
                reason = f"it is older than the since-date {clock.iso_or_none(date.floor)}"
                advice = f"To take it, run `dataprovider since {name} --set DATE`."
            else:
                reason = _why_closed(path, date.path) or _why_passed_over(
                    relative, kind, scan.ignored
                )
            reasons.append(f"For {name}.{date.kind}, {reason}.")
    return " ".join(reasons) or "It is in no scan path.", advice


def _taker_of_folder(db: Database, config: Config, path: str) -> tuple[str, str] | None:
    for name, chain in config.chains.items():
        for date in since.dates_of(db, name, chain):
            kind = chain.files[date.kind]
            if not (
                folder := kind.folder_around(
                    date.path, f"{path}/." if os.path.isdir(path) else path
                )
            ):
                continue
            scan = PathScan(config, date, Stop())
            if any(scan.files([folder])):
                return f"Chain {name} will take {folder} whole, but has not yet seen it.", _RUN
            if scan.notes.too_old:
                why = f"{folder} is older than the since-date {clock.iso_or_none(date.floor)}."
                return why, f"To take it, run `dataprovider since {name} --set DATE`."
            if scan.notes.problems:
                return " ".join(scan.notes.problems[0]), f"Fix the cause. Then: {_RUN}"
            if closed := _why_closed(f"{folder}/.x", date.path):
                return f"It is passed over: {closed}.", _NOTHING
            if os.path.islink(folder):
                return f"{folder} is a link, and scans follow none to a folder.", "Move it there."
            return f"{folder} has no file in it, or `ignore` leaves it out.", _NOTHING
    return None


def _why_closed(path: str, root: str) -> str | None:
    for folder in (str(it) for it in Path(path).parents):
        if own_files.is_storage_or_state(folder):
            return f"{folder} is a site's storage or state folder, which scans never enter"
        if below(folder, root) and own_files.is_closed_to_scans(folder):
            return (
                f"`move` has written to {folder}. To have it scanned, remove its "
                f"{own_files.MOVED_MARKER}"
            )
    return None


def _why_passed_over(relative: str, kind: FileKind, ignored: list[str]) -> str:
    parts = relative.split("/")
    for pattern in ignored:
        if any(Globs([pattern]).match(part, relative) for part in parts):
            return f"it matches {pattern}, which is ignored"
    if kind.folders:
        return f"it is in no folder that matches {', '.join(kind.folders)}"
    if len(parts) > 1 and not kind.recursive:
        return "it is in a sub-folder, and `recursive` is false"
    if kind.glob and not Globs(kind.glob).match(parts[-1], relative):
        return f"it does not match {', '.join(kind.glob)}"
    return f"the {kind.scan.name} scan passes over it, or scans do not enter its folder"
