"""Sends SIPs as requests, in the transaction that marks their products SUBMITTED."""

import time

from sqlalchemy import select

from dataprovider import clock, events
from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.products import lifecycle, notices
from dataprovider.acquisition.products.product import TrackedProduct, WithFiles, products
from dataprovider.acquisition.submission import large_sips
from dataprovider.acquisition.submission.backlog import Claimed
from dataprovider.bus import mailbox, messages
from dataprovider.config.settings import Config
from dataprovider.db.rows import fetch
from dataprovider.errors import Problem
from dataprovider.formats.json import Json
from dataprovider.formats.text import LARGEST_DOCUMENT
from dataprovider.oais import observed
from dataprovider.oais.acquired import BEFORE_FORMAT_2, AcquiredFile, AcquiredProduct
from dataprovider.oais.description import digest_of_description
from dataprovider.oais.metadata import ACQUIRED, CONTENT_DIGEST, DESCRIPTION_DIGEST
from dataprovider.oais.vocabulary import VersioningMode

# These columns are saved for every product, and the next two groups only if its SIP is sent.
_CHANGED = ("sip_state", "error", "due", "claim", "changed_at", "history", "dropped_transitions")
_SENT = ("origin", "wanted_by", "answer", "request_id", "repeats", "sent", "sent_at", "sip")
_OBSERVED = ("observed_from", "observed_to", "undated")


def as_requests(
    config: Config, chain: str, batch: list[WithFiles], sips: list[bytes | Problem]
) -> dict[str, bytes]:
    """Wraps each SIP in a request, and returns the requests by product name.

    Each product becomes SUBMITTED, or GENERATION_ERROR if it has a Problem in place of a SIP. The
    caller must save the products in the transaction that sends the requests.
    """
    now, requests = time.time(), {}
    shared, has_plugins = _metadata(config, chain, now), bool(config.chain(chain).sip)
    for (product, members), sip in zip(batch, sips, strict=True):
        if isinstance(sip, Problem):
            lifecycle.fail_generation(product, str(sip), now)
            events.warning("sip.failed", str(sip), **product.log_fields())
        else:
            request_id = messages.new_request_id()
            whole = large_sips.whole(config, sip) if has_plugins or product.is_redescribed else {}
            lifecycle.submit(product, request_id, sip, period := observed.period_of(whole), now)
            is_undated = not period and config.chain(chain).looks_for_times
            lifecycle.note_why_undated(product, observed.why_undated(whole) if is_undated else None)
            own: Json = {"session": product.session, CONTENT_DIGEST: product.digest}
            if product.is_redescribed:
                own[DESCRIPTION_DIGEST] = digest_of_description(whole)
                # The operator asked for a new version, so IGNORE and MANUAL do not apply.
                if shared["versioningMode"] != VersioningMode.REPLACE:
                    own["versioningMode"] = VersioningMode.INC_VERSION
            # If the list of files makes the request too large, leave it out. A rebuild infers it.
            for listed in (members, []):
                own[ACQUIRED] = _acquired(product, listed).to_json()
                requests[product.name] = messages.request_body(request_id, shared | own, sip)
                if len(requests[product.name]) <= LARGEST_DOCUMENT:
                    break
    return requests


def commit(batch: Claimed, requests: dict[str, bytes]) -> None:
    """Saves a claimed batch, sends its requests and releases the claim, in one transaction.

    A product that has changed or was stopped since it was claimed is released, but not saved or
    sent.
    """
    is_ours = products.c.claim == batch.token
    held = select(products.c.id, products.c.changed_at).where(is_ours).order_by(products.c.id)
    with batch.backlog.db.write(is_private=not batch.backlog.config.broker) as connection:
        same = batch.as_claimed.intersection(fetch(connection, held.with_for_update()))
        ids = {row_id for row_id, _ in same}
        unchanged = [product for product, _ in batch.products if product.id in ids]
        sent = [product for product in unchanged if product.name in requests]
        products.save(connection, sent, *_CHANGED, *_SENT, *_OBSERVED)
        products.save(
            connection,
            [product for product in unchanged if product.name not in requests],
            *_CHANGED,
        )
        connection.execute(products.update().where(is_ours).values(claim=None))
        notices.of_failures(
            connection,
            batch.backlog.config,
            [product for product in unchanged if product.name not in requests],
        )
        mailbox.send(
            connection,
            mailbox.Topic.REQUESTS,
            [requests[product.name] for product in sent],
            batch.chain,
        )


def _acquired(product: TrackedProduct, members: list[Entry]) -> AcquiredProduct:
    """Returns the chain's description of the product, from which a rebuild restores the ledger."""
    files = [
        AcquiredFile(
            entry.kind,
            entry.root,
            entry.path,
            entry.real_size,
            entry.mtime_ns,
            entry.checksum or "",
            entry.found.files if entry.is_folder else None,
        )
        for entry in members
    ]
    return AcquiredProduct(product.name, product.origin or BEFORE_FORMAT_2, product.sip_id, files)


def _metadata(config: Config, name: str, now: float) -> Json:
    """Returns the metadata that all of a chain's requests share."""
    chain = config.chain(name)
    return {
        "sessionOwner": name,
        "ingestChain": chain.ingest_chain,
        "versioningMode": chain.versioning,
        "replaceErrors": chain.replace_errors,
        "submissionDate": clock.iso(now),
        "categories": chain.categories,
        "storages": config.targets_of(name),
    } | ({"model": chain.model} if chain.model else {})
