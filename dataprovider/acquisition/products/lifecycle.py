"""A product's state machine. No other module changes a product's state.

Other modules report what has happened by calling one of these functions, and then save the product.
The functions do no I/O, and are given the time.

`state` says which files a product has, and `sip_state` how far its SIP has come. `answer` is how
far the last request has come. It differs from `sip_state` once the files have changed again.

A "line" is a series of versions in which each continues the previous one. REPLACE deletes only the
versions of the same line. `origin` is the id of the request that began the product's line.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.products.product import (
    AT_ONCE,
    PUT_OFF,
    FileKeys,
    TrackedProduct,
    Transition,
)
from dataprovider.acquisition.states import ProductState, SipState
from dataprovider.bus import messages
from dataprovider.bus.messages import Answer, Response
from dataprovider.config.chain import Chain
from dataprovider.names import as_line, composed, first_few
from dataprovider.oais.observed import Period
from dataprovider.waiting import Backoff

LONGEST_WAIT_FOR_ANSWER = 3600
MOST_TRANSITIONS = 100
_POST_PROCESSING_BACKOFF = Backoff(first=2, longest=3600)

# A request only moves forward through these states, in whatever order its responses arrive.
_PROGRESS: list[str] = [
    SipState.SUBMITTED,
    SipState.WAITING_VERSIONING_MODE,
    SipState.INGESTION_FAILED,
    SipState.IGNORED,
    SipState.INGESTED,
    SipState.DELETED,
]
_DROPPED = "The request was deleted at the ingest, which never said that it had archived it."


# Files come and go


def assess(
    product: TrackedProduct,
    members: Sequence[Entry],
    chain: Chain,
    now: float,
    note: str,
    clash: str | None = None,
) -> bool:
    """Sets a product's state from its files. Returns True if that added a step to its timeline.

    `note` is the text for the timeline. `clash` is an error from `succession`, which makes the
    product INVALID.
    """
    before = (product.state, product.sip_state, product.error, product.missing, product.contents)
    kinds, product.dismissal = [entry.kind for entry in members], None
    # `missing` has every kind with too few files. `lacking` has only what blocks the product: the
    # mandatory kinds, and the paths that its folders still wait for.
    missing, lacking, error = [], [], None
    for name, kind in chain.files.items():
        if (count := kinds.count(name)) < kind.count.min:
            missing.append(name)
            lacking += [name] if kind.mandatory else []
        elif kind.count.max and count > kind.count.max:
            error = _too_many(name, kind.count.max, members)
    folders = [entry.found for entry in members if entry.findings]
    awaited = [path for found in folders for path in found.missing]
    lacking += awaited
    if product.answer == SipState.DELETED and any(found.hold_it_back for found in folders):
        product.answer = None  # The deleted product is being delivered again.
    if error := clash or error or next((found.fault for found in folders if found.fault), None):
        product.state, product.sip_state = ProductState.INVALID, SipState.NOT_SCHEDULED_INVALID
        product.error, product.missing, product.due = error, tuple(awaited), None
    elif lacking or len(missing) == len(chain.files):
        if product.sip_state != SipState.NOT_SCHEDULED or not product.history:
            product.due = now + chain.overdue_after
        product.state, product.sip_state = ProductState.ACQUIRING, SipState.NOT_SCHEDULED
        product.error, product.missing = None, tuple(lacking or missing)
    else:
        product.missing = tuple(missing)
        _complete(product, members, chain, now)
    after = (product.state, product.sip_state, product.error, product.missing, product.contents)
    if after != before:
        _record(product, now, error or note)
    return after != before


def keys_of(members: Sequence[Entry], is_reference: bool) -> FileKeys:
    return tuple(sorted([entry.key(is_reference) for entry in members]))


def _too_many(kind: str, most: int, members: Sequence[Entry]) -> str:
    paths = sorted(entry.path for entry in members if entry.kind == kind)
    listed = ", ".join(paths[:20]) + (", ..." if len(paths) > 20 else "")
    if len(set(map(composed, paths))) < len(paths):
        listed += " (some differ only in how Unicode writes an accent)"
    return f'{len(paths)} files of kind "{kind}", where the limit is {most}: {listed}'


def _complete(product: TrackedProduct, members: Sequence[Entry], chain: Chain, now: float) -> None:
    """Sets the state of a product that has all its mandatory files, and schedules any new SIP."""
    contents = keys_of(members, bool(chain.reference))
    if contents != product.contents:
        # A product is UPDATED if a file of its last complete set has changed or has left it. Files
        # that are only added do not make it so.
        product.is_update = bool(product.contents) and not {*product.contents} <= {*contents}
        product.contents, product.is_redescribed = contents, False
    if product.is_update:
        product.state = ProductState.UPDATED
    else:
        product.state = ProductState.COMPLETED if product.missing else ProductState.FINISHED

    if product.has_sent_its_files and product.answer not in (None, SipState.INGESTION_FAILED):
        # The files are those of the last request again, so no new SIP is needed.
        if product.has_moved_on:
            _show_answer(product, chain, None)
        return
    if product.missing and chain.wait_for_optional:
        product.held_until = min(product.held_until or math.inf, now + chain.wait_for_optional)
    else:
        product.held_until = None
    _schedule(product)


def _schedule(product: TrackedProduct) -> None:
    """Makes a product SCHEDULED. Its SIP is due after any wait for optional files or an answer."""
    product.sip_state, product.error, product.wanted_by = SipState.SCHEDULED, None, None
    product.due = product.held_until or AT_ONCE
    if product.has_request_in_flight and product.sent_at:
        product.due = max(product.due, product.sent_at + LONGEST_WAIT_FOR_ANSWER)


def see_again(
    product: TrackedProduct, is_new_delivery: bool, was_removed: bool, now: float
) -> bool:
    """Notes that a file was found again with the same bytes.

    Returns whether the caller must assess the product anew.
    """
    if product.sip_state in (SipState.DELETED, SipState.IGNORED) and is_new_delivery:
        product.answer = None
        return True
    if product.sip_state == SipState.DISMISSED:
        return is_new_delivery
    if product.sip_state == SipState.INGESTED and was_removed:
        product.due = AT_ONCE  # Post-processing removed the file once, and is to do so again.
        _record(product, now, "delivered again")
    # The file's absence may have been the cause of the failure.
    return product.sip_state in (SipState.GENERATION_ERROR, SipState.INGESTION_FAILED)


def begin_new_line(product: TrackedProduct) -> None:
    """Notes that the new files do not continue the archived versions, which REPLACE must keep."""
    product.origin = None


def resume_line(product: TrackedProduct, origin: str) -> None:
    """Notes that the next version continues one that was deleted and then brought back.

    REPLACE may then delete the version that was brought back.
    """
    product.origin = origin


def flag_overdue(product: TrackedProduct, now: float) -> str:
    """Notes, once, that a mandatory file is still missing. Returns the note."""
    product.due = None
    _record(product, now, note := f"overdue: still missing {first_few(product.missing)}")
    return note


# An operator acts, or a later run follows up on a stop or on a chain's removal


def interrupt(product: TrackedProduct, now: float) -> None:
    product.sip_state, product.due = SipState.SCHEDULED_INTERRUPTED, None
    _record(product, now, "stopped")


def resume(product: TrackedProduct, now: float) -> None:
    product.sip_state, product.due = SipState.SCHEDULED, AT_ONCE
    _record(product, now, "resumed")


def dismiss(product: TrackedProduct, reason: str, now: float) -> None:
    """Gives up on a failure. A product that failed only in post-processing stays INGESTED."""
    was = product.error or f"missing {first_few(product.missing)}"
    if product.sip_state != SipState.INGESTED:
        product.sip_state = SipState.DISMISSED
    product.dismissal, product.error, product.due = reason, None, None
    _record(product, now, f"dismissed: {reason}. It had failed: {was}")


def pass_to_chain(product: TrackedProduct, chain: str, now: float) -> None:
    _record(product, now, f"passed from chain {product.chain} to {chain}")
    product.chain = chain


def redescribe(product: TrackedProduct) -> None:
    """Prepares an archived product for a new SIP of the same files."""
    product.is_redescribed, product.error = True, None


def fail_redescription(product: TrackedProduct, reason: str, now: float) -> None:
    """Notes the failure in the product's timeline. The product stays as it is archived."""
    _record(product, now, f"not redescribed: {reason}")


# A SIP is sent


def fail_generation(product: TrackedProduct, reason: str, now: float) -> None:
    product.sip_state, product.error, product.due = SipState.GENERATION_ERROR, reason, None
    _record(product, now, reason)


def submit(
    product: TrackedProduct, request_id: str, sip: bytes, period: Period | None, now: float
) -> None:
    is_a_repeat = product.answer == SipState.SUBMITTED and product.has_sent_its_files
    product.repeats = (product.repeats or product.request_id) if is_a_repeat else None
    product.sip_state = product.answer = SipState.SUBMITTED
    product.request_id, product.sent, product.sent_at = request_id, product.contents, now
    product.sip, product.due, product.wanted_by = sip, now + LONGEST_WAIT_FOR_ANSWER, None
    product.observed_from, product.observed_to = period or (None, None)
    if product.origin is None:
        product.origin = request_id
    _record(product, now, f"request {request_id}")


def note_why_undated(product: TrackedProduct, reason: str | None) -> None:
    product.undated = reason


def keep_waiting(product: TrackedProduct, now: float) -> None:
    """Sets the time for the next look at a request that has no answer."""
    product.due = now + LONGEST_WAIT_FOR_ANSWER


def miss_answer(product: TrackedProduct, reason: str, now: float) -> None:
    """Lists the product as failed. It stays SUBMITTED, so that a late answer still counts."""
    if product.error != reason:
        product.error = reason
        _record(product, now, reason)


def send_again(product: TrackedProduct, now: float, keeps_failing: bool) -> None:
    """Schedules a repeat of a request that has no answer.

    With `keeps_failing`, the product stays listed as failed until an answer comes.
    """
    product.sip_state, product.due = SipState.SCHEDULED, AT_ONCE
    if not keeps_failing:
        product.error = None
    _record(product, now, f"sent again, as request {product.request_id} has no answer")


# The ingest answers


def outcome_of(response: Response) -> SipState | None:
    """Returns the SIP state that a response leads to, or None, as for a plain GRANTED."""
    first_error = response.errors[0] if response.errors else ""
    if response.state == Answer.GRANTED:
        is_waiting = first_error.startswith(messages.WAITING)
        return SipState.WAITING_VERSIONING_MODE if is_waiting else None
    if response.state == Answer.SUCCESS:
        return SipState.INGESTED
    if response.state in (Answer.ERROR, Answer.DENIED):
        is_ignored = first_error.startswith(messages.IGNORED)
        return SipState.IGNORED if is_ignored else SipState.INGESTION_FAILED
    return SipState.DELETED if response.state == Answer.DELETED else None


def hear(
    product: TrackedProduct,
    response: Response,
    chain: Chain | None,
    now: float,
    is_ours: bool = True,
) -> bool:
    """Applies a response to the product's last request. Returns True if it changed the product.

    `is_ours` is True if the response comes from this program's ingest, and False if from REGARDS.
    """
    outcome = outcome_of(response)
    if outcome is None or product.answer is None:
        return False
    if outcome == SipState.INGESTED:
        return _hear_success(product, response, chain, now, is_ours)
    if outcome == SipState.DELETED:
        return _hear_deletion(product, response, chain, now, is_ours)
    if outcome == SipState.INGESTION_FAILED:
        return _hear_failure(product, _text_of(response), chain, now)
    if not _is_progress(product, outcome):
        return False
    _take_answer(product, outcome, _text_of(response), chain, now)
    return True


def _hear_success(
    product: TrackedProduct, response: Response, chain: Chain | None, now: float, is_ours: bool
) -> bool:
    # An undeletion is the only answer that moves a request backwards.
    is_undeletion = is_ours and product.answer == SipState.DELETED and response.is_undeletion
    if not (is_undeletion or _is_progress(product, SipState.INGESTED)):
        return False
    if product.sip_state == SipState.DISMISSED and product.has_sent_its_files:
        product.sip_state, product.dismissal = product.answer or product.sip_state, None
    product.archived, product.sip_id = product.sent, response.sip_id
    _take_answer(product, SipState.INGESTED, _text_of(response), chain, now)
    return True


def _hear_deletion(
    product: TrackedProduct, response: Response, chain: Chain | None, now: float, is_ours: bool
) -> bool:
    """Applies a DELETED response. Returns True if it changed the product.

    Our own ingest sends DELETED only when a version is deleted. REGARDS also sends it when a failed
    request is deleted, and that counts as a failure.
    """
    if not (product.was_stored or (is_ours and response.sip_id)):
        earlier = product.error if product.answer == SipState.INGESTION_FAILED else None
        reason = f"{earlier or ' '.join(response.errors)} {_DROPPED}".strip()
        # Forget the request. If its SUCCESS is merely late, that response must not lead
        # post-processing to remove the sources.
        product.request_id = None
        return _hear_failure(product, reason, chain, now)
    is_of_a_repeat = not is_ours and response.sip_id not in (None, product.sip_id)
    if is_of_a_repeat or not _is_progress(product, SipState.DELETED):
        return False
    lose_the_archived_files(product)
    _take_answer(product, SipState.DELETED, _text_of(response), chain, now)
    return True


def _hear_failure(product: TrackedProduct, reason: str, chain: Chain | None, now: float) -> bool:
    has_new_reason = product.sip_state == SipState.INGESTION_FAILED and reason != product.error
    if not (has_new_reason or _is_progress(product, SipState.INGESTION_FAILED)):
        return False
    _take_answer(product, SipState.INGESTION_FAILED, reason, chain, now)
    return True


def _text_of(response: Response) -> str:
    return " ".join(response.errors) or response.sip_id or response.state


def _is_progress(product: TrackedProduct, outcome: SipState) -> bool:
    return _PROGRESS.index(outcome) > _PROGRESS.index(product.answer or SipState.SUBMITTED)


def _take_answer(
    product: TrackedProduct, outcome: SipState, text: str, chain: Chain | None, now: float
) -> None:
    """Records how far the last request has come. A product with newer files keeps its own state."""
    has_moved_on = product.has_moved_on
    product.answer = outcome
    if not has_moved_on or product.is_being_sent_again:
        _show_answer(product, chain, text if outcome == SipState.INGESTION_FAILED else None)
    elif product.sip_state == SipState.SCHEDULED:
        _schedule(product)  # The newer files were waiting for this answer.
    _record(product, now, f"the earlier SIP is {outcome}: {text}" if has_moved_on else text)


def _show_answer(product: TrackedProduct, chain: Chain | None, error: str | None) -> None:
    """Makes the last request's answer the state of the product."""
    product.sip_state, product.error = product.answer or product.sip_state, error
    has_more_to_do = product.sip_state == SipState.INGESTED and chain and chain.post_process
    product.due, product.wanted_by = AT_ONCE if has_more_to_do else None, None
    if product.sip_state == SipState.SUBMITTED:
        product.due = (product.sent_at or 0) + LONGEST_WAIT_FOR_ANSWER


# The sources are post-processed


def retry_post_processing(product: TrackedProduct) -> None:
    product.error, product.due = None, AT_ONCE


def put_off_post_processing(product: TrackedProduct, reason: str, now: float) -> None:
    if product.due == AT_ONCE:
        _record(product, now, f"{PUT_OFF}, as {reason}")
    _back_off(product, now)


def keep_sources(product: TrackedProduct, wanted_by: str, now: float) -> None:
    """Postpones post-processing, because the chain `wanted_by` still needs a source file."""
    if wanted_by != product.wanted_by:
        _record(product, now, f"its sources are kept for chain {wanted_by}")
    product.error, product.wanted_by = None, wanted_by
    _back_off(product, now)


def finish_post_processing(product: TrackedProduct, error: str | None, now: float) -> None:
    product.error, product.wanted_by, product.due = error, None, None
    _record(product, now, error or "post-processed")


def _back_off(product: TrackedProduct, now: float) -> None:
    product.due = now + _POST_PROCESSING_BACKOFF.delay_after_waiting(now - product.changed_at)


# The archive turns out to have another version


class Version(NamedTuple):
    """One version of a product, as the archive's record describes it."""

    request_id: str
    sip_id: str
    origin: str
    keys: FileKeys
    period: Period | None
    is_deleted: bool


def become(
    product: TrackedProduct,
    version: Version,
    members: Sequence[Entry],
    chain: Chain | None,
    now: float,
    note: str,
    needs_post_processing: bool,
) -> None:
    """Resets a product to the state that it had just after the version was stored or deleted."""
    _adopt_the_request(product, version)
    product.contents, product.origin = version.keys, version.origin
    product.is_update = product.is_redescribed = False
    if version.is_deleted:
        lose_the_archived_files(product)
    product.state, product.sip_state = ProductState.FINISHED, SipState.SUBMITTED
    product.error = product.due = product.held_until = product.wanted_by = None
    product.missing = ()
    if chain and chain.looks_for_times and not version.period:
        product.undated = "the provenance in its AIP may say why"
    if chain:  # The chain's kinds of file may have changed since the version was stored.
        assess(product, members, chain, now, note)
    else:
        _show_answer(product, None, None)
        _record(product, now, note)
    if product.awaits_post_processing and not needs_post_processing:
        product.due = None


def build_on(product: TrackedProduct, version: Version, now: float, note: str) -> None:
    """Changes the archived version under a newer delivery. The delivery keeps its state."""
    if product.was_stored:
        _adopt_the_request(product, version)
    product.archived, product.sip_id = version.keys, version.sip_id
    _record(product, now, note)


def correct_period(product: TrackedProduct, period: Period | None) -> None:
    """Notes the period of observation that an edit has left the archived version with."""
    product.observed_from, product.observed_to = period or (None, None)
    product.undated = None if period else product.undated


def lose_the_archived_files(product: TrackedProduct) -> None:
    """Notes that the archive has no live version for the next one to take files from."""
    product.archived, product.origin, product.is_redescribed = (), None, False


def _adopt_the_request(product: TrackedProduct, version: Version) -> None:
    """Makes the request that stored the version the product's last request."""
    product.request_id, product.repeats = version.request_id, None
    product.sip = b""  # The column is never loaded, so None would not be seen as a change.
    product.sip_id, product.sent, product.archived = version.sip_id, version.keys, version.keys
    product.answer = SipState.DELETED if version.is_deleted else SipState.INGESTED
    product.observed_from, product.observed_to = version.period or (None, None)
    product.undated = None


def _record(product: TrackedProduct, now: float, note: str) -> None:
    """Adds a transition to the product's timeline."""
    product.changed_at = now
    product.history += (Transition(round(now, 3), product.state, product.sip_state, as_line(note)),)
    if len(product.history) > MOST_TRANSITIONS:
        product.history = product.history[1:]
        product.dropped_transitions += 1
