"""Encodes and decodes requests and responses, in the format that REGARDS uses."""

import random
import time
from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

from dataprovider.errors import BadInput
from dataprovider.formats import json
from dataprovider.names import as_text

LONGEST_REQUEST_ID = 36

# REGARDS has no state for these cases, so a response starts its first error with one of these
# codes.
IGNORED = "IGNORED:"
UNDELETED = "UNDELETED:"
WAITING = "WAITING_VERSIONING_MODE:"


class Answer(StrEnum):
    GRANTED = "GRANTED"
    DENIED = "DENIED"
    SUCCESS = "SUCCESS"
    ERROR = "ERROR"
    DELETED = "DELETED"


class Response(NamedTuple):
    request_id: str
    provider_id: str | None
    state: str
    sip_id: str | None = None
    errors: Sequence[str] = ()

    @property
    def is_undeletion(self) -> bool:
        return bool(self.errors) and self.errors[0].startswith(UNDELETED)

    def body(self) -> bytes:
        members: json.Json = {"requestId": self.request_id}
        if self.provider_id is not None:
            members["providerId"] = self.provider_id
        if self.sip_id is not None:
            members["sipId"] = self.sip_id
        members["state"] = self.state
        members["errors"] = list(map(as_text, self.errors))
        return json.dumps(members)


def read_response(body: bytes) -> Response:
    """Parses a response. Raises BadInput if the body is not one."""
    members = json.parse(body, "the response")
    members = members if isinstance(members, dict) else {}
    request_id, state = members.get("requestId"), members.get("state")
    if not (isinstance(request_id, str) and isinstance(state, str)):
        raise BadInput("the response has no requestId or no state.")
    sip_id = members.get("sipId")
    errors = list(map(str, json.items(members, "errors")))
    return Response(request_id, None, state.upper(), str(sip_id) if sip_id else None, errors)


def request_body(request_id: str, metadata: object, sip: bytes) -> bytes:
    members = (json.dumps(request_id), json.dumps(metadata), sip)
    return b'{"requestId":%b,"metadata":%b,"sip":%b}' % members


def new_request_id() -> str:
    """Returns a version 7 UUID. These sort by time, which makes inserts into an index cheap."""
    at, rest = f"{time.time_ns() // 1_000_000:012x}", f"{random.getrandbits(72):018x}"
    return f"{at[:8]}-{at[8:]}-7{rest[:3]}-8{rest[3:6]}-{rest[6:]}"
