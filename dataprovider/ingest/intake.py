"""Answers requests GRANTED or DENIED, and keeps those that are granted for a worker."""

import hashlib
import re
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from json import JSONEncoder

from sqlalchemy import Connection

from dataprovider import events
from dataprovider.bus import mailbox, messages
from dataprovider.bus.messages import LONGEST_REQUEST_ID, Answer, Response
from dataprovider.config.site import Config
from dataprovider.db.database import Database
from dataprovider.db.rows import among
from dataprovider.errors import BadInput
from dataprovider.formats import json
from dataprovider.ingest import checks
from dataprovider.ingest.refusal import Code
from dataprovider.ingest.requests import REQUESTS, Request, answer
from dataprovider.ingest.sources import Sources
from dataprovider.ingest.tables import RequestState, requests
from dataprovider.names import LONGEST_ID
from dataprovider.plugins.step import PluginFailure

_REQUEST_ID = re.compile(rb'"requestId"\s*:\s*"([ !#-\[\]-~]{1,200})"')
_canonical = JSONEncoder(sort_keys=True, check_circular=False).encode


@dataclass(slots=True)
class Examined:
    request: Request | None  # None if it has no id to be answered by
    is_readable: bool = True
    replaces_errors: bool = False


def handle_next(box: mailbox.Mailbox, config: Config, waiting: mailbox.Queue) -> int:
    """Answers one batch of request messages."""
    with box.next_batch(waiting) as batch:
        if batch:
            sources = Sources(config)
            examined = [_examine(message.body, config, sources, trusted=False) for message in batch]
            dead = [
                it.body for it, seen in zip(batch, examined, strict=True) if not seen.is_readable
            ]
            with box.db.write("intake") as connection:
                _record(connection, examined)
                mailbox.remove(connection, batch)
                mailbox.send(connection, mailbox.Topic.DEAD, dead)
    return len(batch)


def submit(
    db: Database, config: Config, metadata: object, sips: Iterable[bytes], trusted: bool
) -> list[Request]:
    """Makes a request of each SIP of a collection."""
    sources = Sources(config)
    bodies = (messages.request_body(messages.new_request_id(), metadata, sip) for sip in sips)
    examined = [_examine(body, config, sources, trusted) for body in bodies]
    with db.write("intake") as connection:
        _record(connection, examined)
    return [it.request for it in examined if it.request]


def _examine(body: bytes, config: Config, sources: Sources, trusted: bool) -> Examined:
    try:
        document = json.parse(body, "the message")
    except BadInput as problem:
        return _unreadable(body, str(problem))
    request_id = json.member(document, "requestId")
    if not isinstance(request_id, str) or not 0 < len(request_id) <= 200:
        return _unreadable(body, "the message is not an object with a requestId.")
    sip, metadata = document.get("sip"), document.get("metadata")
    request = _new_request(request_id, _canonical([sip, metadata]).encode(), sip, metadata)
    found = chain(
        checks.metadata_errors(metadata, config),
        checks.sip_errors(sip, metadata, config, sources, trusted),
    )
    errors = list(islice(found, checks.MOST_ERRORS))
    if len(request_id) > LONGEST_REQUEST_ID:
        fault = f"requestId: must have at most {LONGEST_REQUEST_ID} characters."
        errors.append(Code.INVALID_REQUEST.says(fault))
    if not errors and not sip.get("ref"):
        with suppress(PluginFailure):  # the worker meets it again, and its ERROR can be retried
            errors = checks.rejections(sip, metadata, config, versions=None)
    if errors:
        request.move_to(RequestState.DENIED, request.created_at, errors)
        return Examined(request)
    contents = json.items(sip, "properties", "contentInformations")
    request.size = min(sum(it["dataObject"].get("fileSize") or 0 for it in contents), 2**62)
    request.trusted = trusted
    request.body = body if body.startswith(b'{"') else json.dumps(document)
    return Examined(request, replaces_errors=metadata.get("replaceErrors") in (True, "true"))


def _unreadable(body: bytes, reason: str) -> Examined:
    events.warning("message.unreadable", reason)
    request = None
    if found := _REQUEST_ID.search(body):
        request = _new_request(found[1].decode(), body, None, None)
        request.move_to(RequestState.DENIED, time.time(), [Code.UNREADABLE_MESSAGE.says(reason)])
    return Examined(request, is_readable=False)


def _new_request(request_id: str, content: bytes, sip: object, metadata: object) -> Request:
    now = time.time()
    return Request(
        None,
        request_id,
        hashlib.sha256(content).hexdigest()[:32],
        _text(json.member(sip, "id")),
        _text(json.member(metadata, "sessionOwner")) or "",
        _text(json.member(metadata, "session")) or "",
        RequestState.GRANTED,
        now,
        now,
    )


def _text(value: object) -> str | None:
    """What can be listed of a member that may be anything."""
    if not isinstance(value, str):
        return None
    return value.encode()[:LONGEST_ID].decode(errors="ignore")


def _record(connection: Connection, examined: Sequence[Examined]) -> None:
    incoming = [it.request for it in examined if it.request]
    ids = among(connection, requests.c.request_id, [it.request_id for it in incoming])
    known = {it.request_id: it for it in REQUESTS.load(connection, REQUESTS.query.where(ids))}
    responses, new = [], []
    for request in incoming:
        first = known.setdefault(request.request_id, request)
        responses.append(first.response() if first.digest == request.digest else _clash(request))
        if first is request:
            new.append(request)
            if request.state == RequestState.DENIED:
                request.log_failure()
    replacing = [
        it.request.provider_id
        for it in examined
        if it.replaces_errors and it.request and known[it.request.request_id] is it.request
    ]
    if replacing:
        failed = (
            among(connection, requests.c.provider_id, replacing),
            requests.c.body.is_not(None),
        )
        is_error = requests.c.state + "" == RequestState.ERROR
        connection.execute(
            requests.update().where(*failed, is_error).values(replaced=True, body=None)
        )
    REQUESTS.insert(connection, new)
    answer(connection, responses)


def _clash(request: Request) -> Response:
    error = Code.DUPLICATE_REQUEST_ID.says("requestId: was used before, for other content.")
    return Response(request.request_id, request.provider_id, Answer.DENIED, None, [error])
