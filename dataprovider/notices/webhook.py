"""Posts a notice to a webhook, as the Standard Webhooks specification describes."""

import base64
import hmac
import time
import urllib.request
from functools import cache
from http.client import HTTPException
from urllib.error import HTTPError, URLError
from urllib.parse import quote, unquote, urlsplit

from dataprovider import clock
from dataprovider.config.recipient import Recipient
from dataprovider.errors import Problem, cause
from dataprovider.notices.outbox import Notice, Rejected

TIMEOUT = 10  # seconds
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
            kind_of_fault = Rejected if error.code in _OF_ONE_NOTICE else Problem
            raise kind_of_fault(f"it answers {error.code} {error.reason}") from None
    except URLError as error:
        raise Problem(
            cause(error.reason) if isinstance(error.reason, OSError) else str(error.reason)
        ) from None
    except (OSError, HTTPException, ValueError) as error:
        raise Problem(cause(error)) from None


@cache
def _opener() -> urllib.request.OpenerDirector:
    return urllib.request.build_opener(_NoRedirects)
