"""Implements `explain`: says why a file or a product is in its state, and what to do next."""

import os

from sqlmodel import col, select

from dataprovider import clock
from dataprovider.acquisition.folders.inventory import inventory_of
from dataprovider.acquisition.folders.stray_names import is_litter
from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.products.product import TrackedProduct
from dataprovider.acquisition.reports import listing, lookup, unknown_files
from dataprovider.acquisition.reports.unknown_files import NOTHING, RUN
from dataprovider.acquisition.states import FileState, SipState
from dataprovider.config.settings import Config
from dataprovider.db.database import Database
from dataprovider.formats.json import Json
from dataprovider.formats.server_url import looks_like_a_url
from dataprovider.names import as_text, below, first_few, folders_above
from dataprovider.places import is_remote
from dataprovider.plugins.arguments import File
from dataprovider.sources.disk import Disk

_RESTART = "Fix the cause, then run `dataprovider restart-errors`. Or give it up with `dismiss`."

# Among the entries of one path, the highest rank goes to the content that lies there at present.
# States that are not listed here rank above these.
_LIKELINESS: dict[str, int] = {
    FileState.SUPERSEDED: 0,
    FileState.ACQUIRED: 1,
    FileState.WITHDRAWN: 2,
}


def explain(db: Database, config: Config, subject: str, now: float) -> list[Json]:
    """Returns the explanations for a path, a URL, a product, a bare file name or a provider id.

    The result is empty if the subject is none of these.
    """
    if looks_like_a_url(subject):
        return _of_path(db, config, lookup.location_meant(db, subject), now)
    if found := _of_path(db, config, os.path.abspath(subject), now, only_if_known=True):
        return found
    if product := listing.find_product(db, as_text(subject)):
        return [of_product(db, config, product, now)]
    paths = (
        [os.path.abspath(subject)]
        if os.path.lexists(subject)
        else lookup.paths_named(db, config, subject)
    )
    found = [explanation for path in paths for explanation in _of_path(db, config, path, now)]
    return found or [
        of_product(db, config, product, now) for product in lookup.archived_as(db, as_text(subject))
    ]


def _of_path(
    db: Database, config: Config, path: str, now: float, only_if_known: bool = False
) -> list[Json]:
    """Explains a path, once for each chain and kind of file that has it, or a folder around it.

    A kind is a key under `files:` in chains.yaml. If the ledger does not know the path, this
    explains the SIP files that a scan plugin made for it, or else says why it is unknown. With
    `only_if_known`, it does neither, and returns an empty list.
    """
    query = select(Entry).where(col(Entry.path).in_([path, *folders_above(path)]))
    found = [entry for entry in db.find(query) if entry.is_folder or entry.path == path]
    found.sort(key=lambda entry: (_LIKELINESS.get(entry.state, 3), entry.id))
    if latest := {(entry.chain, entry.kind): entry for entry in found}:
        return [
            _of_entry(db, config, entry, now) | _of_part(db, entry, path)
            for entry in latest.values()
        ]
    if only_if_known:
        return []
    features = {entry.path: entry for entry in unknown_files.made_from(db, config, path)}
    if features:
        return [
            _of_entry(db, config, entry, now) | {"path": as_text(path)}
            for entry in features.values()
        ]
    why, advice = unknown_files.why_unknown(db, config, path)
    return [{"path": as_text(path), "state": None, "why": as_text(why), "next": advice}]


def of_product(db: Database, config: Config, product: TrackedProduct, now: float) -> Json:
    why, advice = _why_product(product, now)
    files = listing.files_of(db, product)
    if product.missing and (came := lookup.held_back(db, config, product)):
        told = " ".join(
            f"{entry.path} has come, and is {entry.state}: {entry.error or 'not settled yet'}."
            for entry in came
        )
        if product.sip_state == SipState.NOT_SCHEDULED:
            why, advice = f"It lacks {first_few(product.missing)}. {told}", _why_entry(came[0])[1]
        else:
            why = f"{why.partition(' An optional file')[0]} {told}"
    if not product.missing:
        for newer in lookup.newer_files(db, files):
            reason, own_advice = _why_entry(newer)
            why += f" A newer {newer.path} has come, and is {newer.state}: {reason}"
            advice = own_advice if advice == NOTHING else advice
    if lost := [entry for entry in files if entry.state == FileState.SUPERSEDED and entry.error]:
        why += f" An earlier {lost[-1].name} is not in the archive: {lost[-1].error}."
    folders = [entry for entry in files if entry.is_folder and entry.state == FileState.ACQUIRED]
    if any(folder.found.fault == product.error for folder in folders if product.error):
        advice = "Have what is wrong delivered again. The next run checks it."
    for folder in folders:
        if folder.found.hold_it_back and not (is_remote(folder.path) or os.path.isdir(folder.path)):
            why += f" {folder.path} has since gone."
            advice = "Deliver it again, if it is still wanted under this name."
    acquired = (entry for entry in files if entry.state == FileState.ACQUIRED)
    chain = config.chains.get(product.chain)
    is_its_own_sip = chain and any(step.name == "sip_file" for step in chain.sip)
    if (
        product.sip_state == SipState.INGESTED
        and not is_its_own_sip
        and (unlisted := [entry.name for entry in product.left_out_of_its_sip(acquired)])
    ):
        why += f" Its SIP plugins left out {first_few(unlisted)}: the archive has no copy of that."
    for folder in (folder for folder in folders if folder.found.left_out):
        names = first_few(inventory_of(db, folder).left_out)
        why += (
            f" Left out of {folder.name}, as litter, a closed folder or no regular file: {names}."
        )
    history = [
        {
            "date": clock.iso(change.at),
            "state": change.state,
            "sipState": change.sip_state,
            "note": change.note,
        }
        for change in product.history
    ]
    return listing.product_json(product, now) | {
        "why": as_text(why),
        "next": advice,
        "files": [listing.file_json(entry) for entry in files],
        "history": history,
        "droppedTransitions": product.dropped_transitions,
    }


def _why_product(product: TrackedProduct, now: float) -> tuple[str, str]:
    """Returns why the product is in its state, and the advice on what to do next."""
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
        case SipState.DISMISSED:
            return f"It was dismissed: {product.dismissal}.", "A new delivery revives it."
        case _ if product.error:
            return product.error, _RESTART
        case SipState.SCHEDULED if product.answer == SipState.WAITING_VERSIONING_MODE:
            return "It has changed, and its earlier SIP awaits a decision.", _to_decide(product)
        case SipState.SCHEDULED if product.has_request_in_flight:
            return "It has changed, and waits for the answer about its earlier SIP.", NOTHING
        case SipState.SCHEDULED if product.due and product.due > now:
            return f"It is held until {clock.iso(product.due)} for: {missing}.", NOTHING
        case SipState.SCHEDULED:
            return "Its SIP is about to be generated.", RUN
        case SipState.SCHEDULED_INTERRUPTED:
            return "Its chain was stopped before its SIP was generated.", RUN
        case SipState.SUBMITTED:
            return "The ingest has not answered yet.", "Check that the ingest is running."
        case SipState.WAITING_VERSIONING_MODE:
            why = "The archive has an earlier version, and versioning is MANUAL."
            return why, _to_decide(product)
        case SipState.IGNORED:
            return (
                "It was not stored: versioning was IGNORE, and there was an earlier version.",
                "To have it sent anew, deliver or touch one of its files.",
            )
        case SipState.DELETED:
            return (
                "Its latest version was deleted. Any earlier one is listed by `aips`.",
                "If `keep_deleted` still keeps it, `dataprovider undelete` brings it back. "
                "To archive it anew, deliver any of its files that have gone, or else touch one.",
            )
    if product.wanted_by:
        why = f"Its sources are kept, as chain {product.wanted_by} still wants one of them."
        return (
            f"It is archived as {product.sip_id}. {why}",
            f"See `dataprovider status {product.wanted_by}`.",
        )
    if note := product.why_post_processing_waits:
        return (
            f"It is archived as {product.sip_id}. Its {note}.",
            f"See to that. The next run tries again, and so does the service, at "
            f"{clock.iso(product.due or now)}.",
        )
    if product.awaits_post_processing:
        return f"It is archived as {product.sip_id}. Its post-processing is still to come.", RUN
    optional = f" An optional file has not come: {missing}." if missing else ""
    return f"It is archived as {product.sip_id}.{optional}", NOTHING


def _to_decide(product: TrackedProduct) -> str:
    return f"Run `dataprovider decide {product.request_id} INC_VERSION` (or REPLACE, IGNORE)."


def _of_entry(db: Database, config: Config, entry: Entry, now: float) -> Json:
    shown = listing.file_json(entry)
    product = listing.find_product(db, entry.product) if entry.product else None
    if entry.state == FileState.ACQUIRED and product:
        told = of_product(db, config, product, now)
        why = f"It is in the product {product.name}. {told['why']}"
        shown |= {key: told[key] for key in ("sipState", "sipId", "history", "droppedTransitions")}
        shown |= {"why": why, "next": told["next"], "productError": told["error"]}
    else:
        why, advice = _why_entry(entry)
        shown |= {"why": as_text(why), "next": advice}
    if (
        os.path.isfile(entry.path)
        and File.of("", "", os.stat(entry.path)).stamp[:2] != entry.stamp[:2]
    ):
        shown |= {"why": f"{shown['why']} It has changed since it was last seen.", "next": RUN}
    return shown


def _of_part(db: Database, folder: Entry, path: str) -> Json:
    """Explains a path that lies inside an acquired folder, but is not among the folder's files.

    Returns the members that override the folder's explanation, or nothing for any other path.
    """
    inner = below(path, folder.path)
    if not inner or folder.state != FileState.ACQUIRED or os.path.isdir(path):
        return {}
    if inner in inventory_of(db, folder).members:
        return {}
    if not os.path.lexists(path):
        why = f"{folder.name} had no such file when it was last read."
        advice = f"See `dataprovider explain {folder.product}`."
    elif closed := unknown_files.why_closed(Disk(folder.path), path):
        why, advice = f"It is left out: {closed}.", NOTHING
    elif is_litter(inner):
        why, advice = "It is the litter of an operating system, and is left out.", NOTHING
    elif not os.path.isfile(path):
        why, advice = "It is not a regular file, and only those are acquired.", NOTHING
    else:
        why, advice = f"It came after {folder.name} was last read.", RUN
    return {
        "path": as_text(path),
        "state": None,
        "sipState": None,
        "why": as_text(why),
        "next": advice,
    }


def _why_entry(entry: Entry) -> tuple[str, str]:
    """Returns why a file is in no product, and the advice on what to do next."""
    match entry.state:
        case FileState.IN_PROGRESS:
            if entry.error:
                return entry.error, "See to that, or give it up with `dataprovider dismiss`."
            return "It was still arriving when it was last seen.", RUN
        case FileState.DISMISSED:
            return f"It was {entry.error}", "A new delivery revives it."
        case FileState.WITHDRAWN:
            return f"It is in no product: {entry.error}.", "A new delivery revives it."
        case FileState.VALID:
            return "It has been read, and the run ended before it joined its product.", RUN
        case FileState.SKIPPED:
            advice = f"To take it, run `dataprovider since {entry.chain} --reset`, then run again."
            return f"It is {entry.error}.", advice
        case FileState.SUPERSEDED:
            why = entry.error or "another took its place, or its version was deleted"
            return f"It is in no product: {why}.", NOTHING
    error = f"{entry.error}".removesuffix(".") + "."
    if not (is_remote(entry.path) or os.path.lexists(entry.path)):
        return f"{error} It has since gone.", "The next scan ends this failure."
    retry = f" It will be tried again from {clock.iso(entry.due)}." if entry.due else ""
    return error + retry, _RESTART
