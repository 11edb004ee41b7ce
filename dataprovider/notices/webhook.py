"""Posts a notice to a webhook, as the Standard Webhooks specification describes."""

import base64
import hmac
import time
import urllib.request
from datetime import UTC
from email.utils import parsedate_to_datetime
from functools import cache
from http import HTTPStatus
from http.client import HTTPException
from urllib.error import HTTPError, URLError
from urllib.parse import quote, unquote, urlsplit

from dataprovider import clock
from dataprovider.config.recipient import Recipient
from dataprovider.errors import Problem, cause
from dataprovider.notices.outbox import GONE, Notice, Postponed, Rejected

TIMEOUT = 10  # seconds
_LONGEST_REST = clock.DAY  # A longer wait would leave a notice too few tries in its week.
# These statuses reject one notice, and do not mean that the next will fail too.
_OF_ONE_NOTICE = (400, 409, 413, 415, 422)


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *_: object) -> None:
        """Refuses a redirect. urllib would follow it with a GET, and the notice would be lost."""


def post(recipient: Recipient, notice: Notice) -> None:
    """Posts a notice. Raises Problem unless the answer is 2xx."""
    kind, when = notice.type.encode(), clock.iso(notice.at).encode()
    body = b'{"type":"%b","timestamp":"%b","data":%b}' % (kind, when, notice.data)
    headers = {"webhook-id": notice.token, "webhook-timestamp": str(int(time.time()))}
    if key := recipient.signing_key:
        signed = hmac.digest(key, ".".join([*headers.values(), ""]).encode() + body, "sha256")
        headers["webhook-signature"] = f"v1,{base64.b64encode(signed).decode()}"
    login, _, server = (parts := urlsplit(recipient.url)).netloc.rpartition("@")
    if login:
        headers["Authorization"] = f"Basic {base64.b64encode(unquote(login).encode()).decode()}"
    headers |= {"Content-Type": "application/json", "User-Agent": "dataprovider"}
    url = quote(parts._replace(netloc=server).geturl(), safe="%/:=&?~#+!$,;'@()*[]")
    try:
        with _opener().open(urllib.request.Request(url, body, headers), timeout=TIMEOUT):
            pass
    except HTTPError as error:
        with error:
            raise _problem_for(error) from None
    except URLError as error:
        raise Problem(
            cause(error.reason) if isinstance(error.reason, OSError) else str(error.reason)
        ) from None
    except (OSError, HTTPException, ValueError) as error:
        raise Problem(cause(error)) from None


def _problem_for(error: HTTPError) -> Problem:
    text = f"it answers {error.code} {error.reason}"
    if error.code == HTTPStatus.GONE:
        advice = "so nothing more is sent. Take it out, or start again with `check --notify`"
        return Postponed(f"{text}, {advice}", GONE)
    if until := _time_in(error.headers.get("Retry-After", "").strip()):
        until = min(until, time.time() + _LONGEST_REST)
        return Postponed(f"{text}, and asks to wait until {clock.iso(until, 'seconds')}", until)
    return Rejected(text) if error.code in _OF_ONE_NOTICE else Problem(text)


def _time_in(retry_after: str) -> float | None:
    """Reads a Retry-After header, which has seconds or a date. Returns None if it has neither."""
    if retry_after.isdecimal():
        return time.time() + float(retry_after)
    try:
        date = parsedate_to_datetime(retry_after)
    except (ValueError, OverflowError):
        return None
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()


@cache
def _opener() -> urllib.request.OpenerDirector:
    return urllib.request.build_opener(_NoRedirects)
