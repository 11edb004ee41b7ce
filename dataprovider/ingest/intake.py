"""Answers requests GRANTED or DENIED, and keeps those that are granted for a worker."""

import hashlib
import re
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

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
from dataprovider.ingest.request import Request, add, answer, bodies, drop_bodies, requests
from dataprovider.ingest.request_states import RequestState
from dataprovider.names import LONGEST_ID
from dataprovider.oais.metadata import shared_metadata
from dataprovider.plugins.step import PluginFailure

_WEIGHT_OF_A_SIP = batches.MOST_BYTES // LARGEST_DOCUMENT  # so that a batch's SIPs fit in memory
_REQUEST_ID = re.compile(rb'"requestId"\s*:\s*"([ !#-\[\]-~]{1,200})"')


@dataclass(slots=True)
class Examined:
    request: Request | None  # None if it has no id to be answered by
    body: bytes | None = None  # if it is granted
    is_readable: bool = True
    replaces_errors: bool = False


def handle_next(box: mailbox.Mailbox, config: Config, waiting: mailbox.Queue) -> int:
    """Answers one batch of request messages."""
    with box.next_batch(waiting) as batch:
        if batch:
            checker = Checker(config)
            examined = [_examine(body, checker, trusted=False) for _, body in batch]
            dead = [
                body
                for (_, body), seen in zip(batch, examined, strict=True)
                if not seen.is_readable
            ]
            with box.db.write("intake", is_private=not box.has_broker) as connection:
                _record(connection, config, examined)
                mailbox.remove(connection, batch)
                mailbox.send(connection, mailbox.Topic.DEAD, dead)
    return len(batch)


def submit(
    db: Database, config: Config, metadata: object, sips: Iterable[bytes], trusted: bool
) -> list[Request]:
    """Makes a request of each SIP of a collection."""
    checker = Checker(config)
    made = (messages.request_body(messages.new_request_id(), metadata, sip) for sip in sips)
    examined = [_examine(body, checker, trusted) for body in made]
    with db.write("intake") as connection:
        _record(connection, config, examined)
    return [it.request for it in examined if it.request]


def _examine(body: bytes, checker: Checker, trusted: bool) -> Examined:
    try:
        return _judge(json.parse(body, "the message"), body, checker, trusted)
    except BadInput as problem:
        return _unreadable(body, str(problem))
    except Exception as error:  # even a bug must not let one message block the queue
        events.crash("message.crashed", cause(error))
        return _unreadable(body, cause(error))


def _judge(document: Any, body: bytes, checker: Checker, trusted: bool) -> Examined:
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
        with suppress(PluginFailure):  # the worker meets it again, and its ERROR can be retried
            errors = checker.rejections(sip, metadata, versions=None)
    if errors:
        request.move_to(RequestState.DENIED, request.created_at, errors)
        return Examined(request)
    contents = json.items(sip, "properties", "contentInformations")
    request.size = min(sum(it["dataObject"].get("fileSize") or 0 for it in contents), 2**62)
    _, status = (
        checker.sources.resolve(sip["ref"]["url"], trusted) if sip.get("ref") else ("", None)
    )
    request.size = max(request.size, _WEIGHT_OF_A_SIP * (status.st_size if status else len(body)))
    request.trusted = trusted
    body = body if body.startswith(b'{"') else json.dumps(document)
    flag = metadata.get("replaceErrors")  # only a rarer spelling of it needs the model
    replaces = flag is True or bool(flag and shared_metadata(metadata).replace_errors)
    return Examined(request, body, replaces_errors=replaces)


def _unreadable(body: bytes, reason: str) -> Examined:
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
    """What can be listed of a member that may be anything."""
    if not isinstance(value, str):
        return None
    is_short = len(value) * 4 <= LONGEST_ID
    return value if is_short else value.encode()[:LONGEST_ID].decode(errors="ignore")


def _record(connection: Connection, config: Config, examined: Sequence[Examined]) -> None:
    incoming = [(it.request, it) for it in examined if it.request]
    ids = among(connection, requests.c.request_id, [request.request_id for request, _ in incoming])
    known = {it.request_id: it for it in requests.load(connection, requests.query.where(ids))}
    responses, new = [], []
    for request, found in incoming:
        first = known.setdefault(request.request_id, request)
        if first.digest != request.digest:
            responses.append(_clash(request))
        elif config.broker or first.state != RequestState.GRANTED:  # only outside clients want it
            responses.append(first.response())
        if first is request:
            new.append((request, found))
            if not found.body:
                request.log_failure()
    _replace_errors(connection, [request.provider_id for request, it in new if it.replaces_errors])
    add(connection, [request for request, _ in new])
    bodies.add(connection, bodies.of((it.id, seen.body) for it, seen in new if seen.body))
    answer(connection, responses)


def _replace_errors(connection: Connection, provider_ids: list[str | None]) -> None:
    own = select(requests.c.id, requests.c.state).where(
        among(connection, requests.c.provider_id, provider_ids)
    )
    if failed := [it for it, state in fetch(connection, own) if state == RequestState.ERROR]:
        # Those that `retry` has taken meanwhile are left to it.
        with requests.editing(connection, among(connection, requests.c.id, failed)) as found:
            for request in found:
                request.replaced = request.state == RequestState.ERROR
        drop_bodies(connection, [request.id for request in found if request.replaced])


def _clash(request: Request) -> bytes:
    error = Code.DUPLICATE_REQUEST_ID.says("requestId: was used before, for other content.")
    return Response(request.request_id, request.provider_id, Answer.DENIED, None, [error]).body()
