"""Implements `dismiss`, which gives up failures that will never be fixed and records why."""

import time
from collections.abc import Mapping
from typing import NamedTuple

from dataprovider.acquisition.ledger.entry import Entry, entries
from dataprovider.acquisition.products import lifecycle
from dataprovider.acquisition.products.product import TrackedProduct, products
from dataprovider.acquisition.states import FAILED_FILE_STATES, FileState
from dataprovider.bus import mailbox
from dataprovider.db.database import Database
from dataprovider.db.queries import among
from dataprovider.errors import BadInput, NotFound
from dataprovider.names import as_line, as_text, spellings


class Dismissed(NamedTuple):
    subject: str  # This is a product's name or a file's path.
    chain: str
    request_id: str | None = None


def dismiss(db: Database, subjects: Mapping[str, str], reason: str) -> list[Dismissed]:
    """Dismisses all the subjects, or raises an error and dismisses none.

    `subjects` maps each name that the operator typed to the path that it may stand for. If the file
    at that path has not failed itself, its product is dismissed.
    """
    done = []
    with db.write("products") as connection:
        for subject, path in subjects.items():
            at_path = entries.c.path == path
            with entries.editing(
                connection, at_path, entries.c.state != FileState.SUPERSEDED
            ) as files:
                failed = [_dismiss_file(entry, reason) for entry in files if _has_failed(entry)]
            names = [*spellings(as_text(subject)), *(entry.product for entry in files)]
            with products.editing(
                connection, products.c.name.in_([] if failed else names)
            ) as found:
                failed += [
                    _dismiss_product(product, reason) for product in found if product.is_stuck
                ]
            if not (files or found):
                raise NotFound(f'"{subject}" is neither a product nor a known file.')
            if not failed:
                raise BadInput(f"{subject} has not failed, and waits for nothing that is missing.")
            done += failed
        mailbox.withdraw(connection, {dismissed.request_id for dismissed in done})
    return done


def _has_failed(entry: Entry) -> bool:
    return entry.state in FAILED_FILE_STATES or bool(
        entry.state == FileState.IN_PROGRESS and entry.error
    )


def _dismiss_file(entry: Entry, reason: str) -> Dismissed:
    entry.error = f"dismissed: {reason}. It had failed: {entry.error}"
    entry.state, entry.due = FileState.DISMISSED, None
    return Dismissed(entry.path, entry.chain)


def _dismiss_product(product: TrackedProduct, reason: str) -> Dismissed:
    lifecycle.dismiss(product, reason, time.time())
    return Dismissed(product.name, product.chain, product.request_id)


def dismiss_chosen(
    db: Database, chain: str, names: list[str], paths: list[str], reason: str
) -> list[Dismissed]:
    """Dismisses the given products and files of one chain, skipping any that have recovered."""
    with db.write("products") as connection:
        with entries.editing(connection, among(connection, entries.c.path, paths)) as files:
            done = [
                _dismiss_file(entry, reason)
                for entry in files
                if entry.chain == chain and _has_failed(entry)
            ]
        with products.editing(connection, among(connection, products.c.name, names)) as found:
            done += [_dismiss_product(product, reason) for product in found if product.is_stuck]
        mailbox.withdraw(connection, {dismissed.request_id for dismissed in done})
    return done


def as_reason(text: str) -> str:
    """Returns the operator's reason as one line with no full stop, or raises BadInput."""
    if not 0 < len(reason := as_line(text).strip().rstrip(".")) <= 1000:
        raise BadInput("--reason: must be text of 1 to 1,000 characters.")
    return reason
