"""Checks incoming requests, answers GRANTED or DENIED, and saves granted ones for a worker."""

import hashlib
import re
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from sqlalchemy import Connection, select

from dataprovider import batches, events
from dataprovider.archive.errors import Code
from dataprovider.bus import mailbox, messages
from dataprovider.bus.messages import LONGEST_REQUEST_ID, Answer, Response
from dataprovider.config.settings import Config
from dataprovider.db.database import Database
from dataprovider.db.queries import among
from dataprovider.db.rows import fetch
from dataprovider.errors import BadInput, cause
from dataprovider.formats import json
from dataprovider.formats.text import LARGEST_DOCUMENT
from dataprovider.ingest.checks import Checker
from dataprovider.ingest.request import Request, add, answer, drop_bodies, requests
from dataprovider.ingest.request_states import RequestState
from dataprovider.names import LONGEST_ID
from dataprovider.oais.metadata import shared_metadata
from dataprovider.plugins.step import PluginFailure

# Each byte of a SIP counts as this many in a batch's size, so that the batch's SIPs fit in memory.
_WEIGHT_OF_A_SIP = batches.MOST_BYTES // LARGEST_DOCUMENT
_REQUEST_ID = re.compile(rb'"requestId"\s*:\s*"([ !#-\[\]-~]{1,200})"')


@dataclass(slots=True)
class Examined:
    """The result of checking one message."""

    request: Request | None  # This is None if the message has no request id to answer to.
    document: json.Json | None = None  # This is the parsed message, if the request is granted.
    body: bytes = b""  # This is its text in plain UTF-8, if no row of `messages` has that yet.
    is_readable: bool = True
    replaces_errors: bool = False


class Answered(NamedTuple):
    """The outcome of one batch of messages."""

    size: int
    # These are the parsed messages of the newly granted requests, by the row id of each request.
    documents: dict[int | None, json.Json]


def handle_next(
    box: mailbox.Mailbox, config: Config, waiting: mailbox.Queue, most: int = 0, patience: float = 0
) -> Answered:
    """Answers one batch of request messages. See `Mailbox.next_batch` for the last arguments."""
    with box.next_batch(waiting, most, patience) as batch:
        if not batch:
            return Answered(0, {})
        checker, examined, dead = Checker(config), [], []
        for row_id, body in batch:
            examined.append(seen := _examine(body, checker, trusted=False))
            if not seen.is_readable:
                dead.append(body)
            elif seen.request and seen.document and body.startswith(b'{"'):
                seen.request.message_id, seen.body = row_id, b""
        with box.db.write("intake", is_private=not box.has_broker) as connection:
            new = _record(connection, config, examined)
            kept = {request.message_id for request, _ in new}
            mailbox.keep_as_granted(connection, kept - {None})
            mailbox.remove(connection, [message for message in batch if message[0] not in kept])
            mailbox.send(connection, mailbox.Topic.DEAD, dead)
    return Answered(
        len(batch), {request.id: seen.document for request, seen in new if seen.document}
    )


def submit(
    db: Database, config: Config, metadata: object, sips: Iterable[bytes], trusted: bool
) -> list[Request]:
    """Makes a request of each SIP of a collection, and returns them, granted or denied."""
    checker = Checker(config)
    made = (messages.request_body(messages.new_request_id(), metadata, sip) for sip in sips)
    examined = [_examine(body, checker, trusted) for body in made]
    with db.write("intake") as connection:
        _record(connection, config, examined)
    return [seen.request for seen in examined if seen.request]


def _examine(body: bytes, checker: Checker, trusted: bool) -> Examined:
    try:
        return _judge(json.parse(body, "the message"), body, checker, trusted)
    except BadInput as problem:
        return _unreadable(body, str(problem))
    except Exception as error:  # Even a bug must not let one message block the queue.
        events.crash("message.crashed", cause(error))
        return _unreadable(body, cause(error))


def _judge(document: Any, body: bytes, checker: Checker, trusted: bool) -> Examined:
    """Makes a request of a parsed message, and denies it if a check fails."""
    request_id = json.member(document, "requestId")
    if not isinstance(request_id, str) or not 0 < len(request_id) <= 200:
        return _unreadable(body, "the message is not an object with a requestId.")
    sip, metadata = document.get("sip"), document.get("metadata")
    request = _new_request(request_id, json.canonical([sip, metadata]), sip, metadata)
    errors = checker.metadata_errors(metadata) + checker.sip_errors(sip, metadata, trusted)
    if len(request_id) > LONGEST_REQUEST_ID:
        fault = f"requestId: must have at most {LONGEST_REQUEST_ID} characters."
        errors.append(Code.INVALID_REQUEST.says(fault))
    if not errors and not sip.get("ref"):
        # If a plugin fails, grant the request. The worker will meet the same failure and answer
        # ERROR, which can be retried, unlike DENIED.
        with suppress(PluginFailure):
            errors = checker.rejections(sip, metadata, versions=None)
    if errors:
        request.move_to(RequestState.DENIED, request.created_at, errors)
        return Examined(request)
    contents = json.items(sip, "properties", "contentInformations")
    request.size = min(sum(entry["dataObject"].get("fileSize") or 0 for entry in contents), 2**62)
    _, status = (
        checker.sources.resolve(sip["ref"]["url"], trusted) if sip.get("ref") else ("", None)
    )
    request.size = max(request.size, _WEIGHT_OF_A_SIP * (status.st_size if status else len(body)))
    request.trusted = trusted
    body = body if body.startswith(b'{"') else json.dumps(document)
    # The slower model is needed only for a rare spelling of the flag, such as a string.
    flag = metadata.get("replaceErrors")
    replaces = flag is True or bool(flag and shared_metadata(metadata).replace_errors)
    return Examined(request, document, body, replaces_errors=replaces)


def _unreadable(body: bytes, reason: str) -> Examined:
    """Logs a message that cannot be read, and denies it if its bytes show a request id."""
    events.warning("message.unreadable", reason)
    request = None
    if found := _REQUEST_ID.search(body):
        request = _new_request(found[1].decode(), body, None, None)
        request.move_to(RequestState.DENIED, time.time(), [Code.UNREADABLE_MESSAGE.says(reason)])
    return Examined(request, is_readable=False)


def _new_request(request_id: str, content: bytes, sip: object, metadata: object) -> Request:
    now = time.time()
    labels = metadata if isinstance(metadata, dict) else {}
    return requests.new(
        request_id=request_id,
        digest=hashlib.sha256(content).hexdigest()[:32],
        provider_id=_text(json.member(sip, "id")),
        owner=_text(labels.get("sessionOwner")) or "",
        session=_text(labels.get("session")) or "",
        state=RequestState.GRANTED,
        created_at=now,
        changed_at=now,
    )


def _text(value: object) -> str | None:
    """Returns a member cut to `LONGEST_ID` bytes for listing, or None if it is not a string."""
    if not isinstance(value, str):
        return None
    is_short = len(value) * 4 <= LONGEST_ID
    return value if is_short else value.encode()[:LONGEST_ID].decode(errors="ignore")


def _record(
    connection: Connection, config: Config, examined: Sequence[Examined]
) -> list[tuple[Request, Examined]]:
    """Saves and returns the new requests, and sends the responses.

    A repeat of a known request is answered with that request's state. A known id with other content
    is denied.
    """
    incoming = [(seen.request, seen) for seen in examined if seen.request]
    ids = among(connection, requests.c.request_id, [request.request_id for request, _ in incoming])
    known = {
        request.request_id: request
        for request in requests.load(connection, requests.query.where(ids))
    }
    responses, new = [], []
    for request, found in incoming:
        first = known.setdefault(request.request_id, request)
        if first.digest != request.digest:
            responses.append(_clash(request))
        elif config.broker or first.state != RequestState.GRANTED:
            # Only outside clients need to hear GRANTED, so it is not sent without a broker.
            responses.append(first.response())
        if first is request:
            new.append((request, found))
            if not found.document:
                request.log_failure()
            elif found.body:
                request.message_id = mailbox.add_as_granted(connection, found.body)
    _replace_errors(
        connection, [request.provider_id for request, seen in new if seen.replaces_errors]
    )
    add(connection, [request for request, _ in new])
    answer(connection, responses)
    return new


def _replace_errors(connection: Connection, provider_ids: list[str | None]) -> None:
    """Marks the failed requests of these provider ids as replaced, so that none is retried."""
    own = select(requests.c.id, requests.c.state).where(
        among(connection, requests.c.provider_id, provider_ids)
    )
    if failed := [
        row_id for row_id, state in fetch(connection, own) if state == RequestState.ERROR
    ]:
        # Check the state again under the lock, as `retry` may have granted a request meanwhile.
        with requests.editing(connection, among(connection, requests.c.id, failed)) as found:
            for request in found:
                request.replaced = request.state == RequestState.ERROR
        drop_bodies(connection, [request.id for request in found if request.replaced])


def _clash(request: Request) -> bytes:
    """Returns the DENIED response to a request whose id was used before, for other content."""
    error = Code.DUPLICATE_REQUEST_ID.says("requestId: was used before, for other content.")
    return Response(request.request_id, request.provider_id, Answer.DENIED, None, [error]).body()
