"""A product's state machine. These functions do no I/O, and are given the time."""

import math
from collections.abc import Sequence

from dataprovider.acquisition.files.entry import Entry
from dataprovider.acquisition.products.product import AT_ONCE, FileKeys, TrackedProduct
from dataprovider.acquisition.states import ProductState, SipState
from dataprovider.bus import messages
from dataprovider.bus.messages import Answer, Response
from dataprovider.config.chain import Chain
from dataprovider.names import composed, first_few

LONGEST_WAIT_FOR_ANSWER = 3600

# A request only moves forward through these, whatever order its responses come in.
_PROGRESS: list[str] = [
    SipState.SUBMITTED,
    SipState.WAITING_VERSIONING_MODE,
    SipState.INGESTION_FAILED,
    SipState.IGNORED,
    SipState.INGESTED,
    SipState.DELETED,
]
IN_FLIGHT = _PROGRESS[:2]
_DROPPED = "The request was deleted at the ingest, which never said that it had archived it."


def assess(
    product: TrackedProduct,
    members: Sequence[Entry],
    chain: Chain,
    now: float,
    note: str,
    clash: str | None = None,
) -> bool:
    """Brings a product in line with its files. Returns whether that was a transition."""
    before = (product.state, product.sip_state, product.error, product.missing, product.contents)
    kinds, product.dismissal = [entry.kind for entry in members], None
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
        product.answer = None  # it is being delivered again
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
        product.record(now, error or note)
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
    contents = keys_of(members, bool(chain.reference))
    if contents != product.contents:
        product.is_update = bool(product.contents) and not {*product.contents} <= {*contents}
        product.contents, product.is_redescribed = contents, False
    if product.is_update:
        product.state = ProductState.UPDATED
    else:
        product.state = ProductState.COMPLETED if product.missing else ProductState.FINISHED

    if product.answer and contents == product.sent and product.answer != SipState.INGESTION_FAILED:
        if product.sip_state != product.answer:  # back to what was sent: no new SIP is needed
            _show_answer(product, chain, None)
        return
    if product.missing and chain.wait_for_optional:
        product.held_until = min(product.held_until or math.inf, now + chain.wait_for_optional)
    else:
        product.held_until = None
    schedule(product)


def schedule(product: TrackedProduct) -> None:
    product.sip_state, product.error, product.wanted_by = SipState.SCHEDULED, None, None
    product.due = product.held_until or AT_ONCE
    if product.answer in IN_FLIGHT and product.sent_at:
        product.due = max(product.due, product.sent_at + LONGEST_WAIT_FOR_ANSWER)


def see_again(
    product: TrackedProduct, is_new_delivery: bool, was_removed: bool, now: float
) -> bool:
    """For a file found again with the same bytes. Returns whether to assess the product anew."""
    if product.sip_state in (SipState.DELETED, SipState.IGNORED) and is_new_delivery:
        product.answer = None
        return True
    if product.sip_state == SipState.DISMISSED:
        return is_new_delivery
    if product.sip_state == SipState.INGESTED and was_removed:
        product.due = AT_ONCE  # it was cleared away once, and is to be again
        product.record(now, "delivered again")
    # Its absence may have been the cause.
    return product.sip_state in (SipState.GENERATION_ERROR, SipState.INGESTION_FAILED)


def submit(product: TrackedProduct, request_id: str, sip: bytes, now: float) -> None:
    is_a_repeat = product.answer == SipState.SUBMITTED and product.sent == product.contents
    product.repeats = (product.repeats or product.request_id) if is_a_repeat else None
    product.sip_state = product.answer = SipState.SUBMITTED
    product.request_id, product.sent, product.sent_at = request_id, product.contents, now
    product.sip, product.due, product.wanted_by = sip, now + LONGEST_WAIT_FOR_ANSWER, None
    if product.origin is None:
        product.origin = request_id
    product.record(now, f"request {request_id}")


def miss_answer(product: TrackedProduct, reason: str, now: float) -> None:
    """It stays SUBMITTED, so that a late answer still counts."""
    if product.error != reason:
        product.error = reason
        product.record(now, reason)


def send_again(product: TrackedProduct, now: float) -> None:
    """Its failure, if it has one, stands until an answer comes."""
    product.sip_state, product.due = SipState.SCHEDULED, AT_ONCE
    product.record(now, f"sent again, as request {product.request_id} has no answer")


def dismiss(product: TrackedProduct, reason: str, now: float) -> None:
    """One that is archived, and only failed in post-processing, stays INGESTED."""
    was = product.error or f"missing {first_few(product.missing)}"
    if product.sip_state != SipState.INGESTED:
        product.sip_state = SipState.DISMISSED
    product.dismissal, product.error, product.due = reason, None, None
    product.record(now, f"dismissed: {reason}. It had failed: {was}")


def fail_generation(product: TrackedProduct, reason: str, now: float) -> None:
    product.sip_state, product.error, product.due = SipState.GENERATION_ERROR, reason, None
    product.record(now, reason)


def outcome_of(response: Response) -> SipState | None:
    """The SIP state that a response leads to. A plain GRANTED leads nowhere."""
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
    """Applies a response to the product's last request. Returns whether it was news.

    Our own ingest says DELETED only of a version. REGARDS says it of a failed request too.
    """
    if product.answer is None:
        return False
    outcome = outcome_of(response)
    said = " ".join(response.errors) or response.sip_id or response.state
    if is_ours and product.answer == SipState.DELETED and said.startswith(messages.UNDELETED):
        product.answer = SipState.SUBMITTED  # the one step back
        product.sip_state = (
            product.answer if product.sip_state == SipState.DELETED else product.sip_state
        )
    was_archived = product.answer in (SipState.INGESTED, SipState.DELETED)
    is_of_another = response.sip_id not in (None, product.sip_id)
    if outcome == SipState.DELETED and was_archived and is_of_another and not is_ours:
        return False  # a repeat of the request has been deleted there
    if outcome == SipState.DELETED and not (was_archived or (is_ours and response.sip_id)):
        earlier = product.error if product.answer == SipState.INGESTION_FAILED else None
        said = f"{earlier or ' '.join(response.errors)} {_DROPPED}".strip()
        # Should its SUCCESS only be late, that must not let the sources go.
        outcome, product.request_id = SipState.INGESTION_FAILED, None
    fails_anew = outcome == product.sip_state == SipState.INGESTION_FAILED and said != product.error
    if outcome is None or (
        _PROGRESS.index(outcome) <= _PROGRESS.index(product.answer) and not fails_anew
    ):
        return False
    is_back = product.sip_state == SipState.DISMISSED and outcome == SipState.INGESTED
    has_moved_on = product.sip_state != product.answer and not (
        is_back and product.sent == product.contents
    )
    product.answer = outcome
    if outcome == SipState.INGESTED:
        product.archived, product.sip_id = product.sent, response.sip_id
        product.dismissal = None if is_back and not has_moved_on else product.dismissal
    elif outcome == SipState.DELETED:
        product.archived, product.origin, product.is_redescribed = (), None, False
    is_to_be_repeated = product.sip_state == SipState.SCHEDULED and bool(product.error)
    if not has_moved_on or (is_to_be_repeated and product.sent == product.contents):
        _show_answer(product, chain, said if outcome == SipState.INGESTION_FAILED else None)
    elif product.sip_state == SipState.SCHEDULED:
        schedule(product)  # the newer content need wait no longer
    product.record(now, f"the earlier SIP is {outcome}: {said}" if has_moved_on else said)
    return True


def _show_answer(product: TrackedProduct, chain: Chain | None, error: str | None) -> None:
    product.sip_state, product.error = product.answer or product.sip_state, error
    has_more_to_do = product.sip_state == SipState.INGESTED and chain and chain.post_process
    product.due, product.wanted_by = AT_ONCE if has_more_to_do else None, None
    if product.sip_state == SipState.SUBMITTED:
        product.due = (product.sent_at or 0) + LONGEST_WAIT_FOR_ANSWER
