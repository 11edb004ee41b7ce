"""The model of one entry under `notify:`: who receives notices, and of which events.

A recipient is either a webhook (an HTTP URL) or a URL of the Apprise library, such as mailto://.
"""

import base64
import binascii
from contextlib import suppress
from enum import StrEnum
from functools import cached_property
from typing import Annotated, Any, Self
from urllib.parse import urlsplit

from pydantic import Field, model_validator

from dataprovider.content.checksums import fingerprint
from dataprovider.formats.faults import any_case
from dataprovider.formats.options import Options
from dataprovider.formats.server_url import looks_like_a_url


class NoticeType(StrEnum):
    PRODUCT_ARCHIVED = "product.archived"
    PRODUCT_DELETED = "product.deleted"
    PRODUCT_FAILED = "product.failed"
    PRODUCT_OVERDUE = "product.overdue"
    SELECTION_CHANGED = "selection.changed"
    FILE_FAILED = "file.failed"
    GAP_OPENED = "gap.opened"
    GAP_CLOSED = "gap.closed"
    STORAGE_DAMAGED = "storage.damaged"
    STORAGE_REPAIRED = "storage.repaired"
    CHAIN_UNHEALTHY = "chain.unhealthy"
    CHAIN_RECOVERED = "chain.recovered"


_ROUTINE = (NoticeType.PRODUCT_ARCHIVED, NoticeType.PRODUCT_DELETED)


class Recipient(Options):
    url: str = Field(repr=False)
    secret: str | None = Field(default=None, repr=False)
    events: list[Annotated[str, any_case(NoticeType, "a type of notice")]] | None = Field(
        default=None, min_length=1
    )
    chains: list[str] | None = Field(default=None, min_length=1)

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"url": value}

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        """Checks the URL and the secret. No message repeats the URL, which may hold a secret."""
        self.url = self.url.strip()
        try:
            is_a_url = looks_like_a_url(self.url) and self.url.isprintable()
            is_a_url &= not self.is_a_webhook or (
                bool(urlsplit(self.url).hostname) and urlsplit(self.url).port != 0
            )
        except ValueError:
            is_a_url = False
        if not is_a_url:
            raise ValueError("`url` must be https://host/path, or a URL of Apprise's: mailto://...")
        if self.secret is not None and not self.is_a_webhook:
            raise ValueError("`secret` goes with a webhook, whose URL starts with http.")
        if self.secret is not None and not self.signing_key:
            raise ValueError(
                "`secret` must be whsec_ and then base64, as of `openssl rand -base64 32`."
            )
        return self

    @property
    def is_a_webhook(self) -> bool:
        return self.url.lower().startswith(("https://", "http://"))

    @property
    def signing_key(self) -> bytes:
        """Returns `secret` decoded in the same way as the Standard Webhooks libraries decode it.

        The result is empty if there is no secret, or if it cannot be decoded.
        """
        try:
            return base64.b64decode((self.secret or "").removeprefix("whsec_") + "==")
        except (binascii.Error, ValueError):
            return b""

    @cached_property
    def key(self) -> str:
        """Returns a hash of the URL, which identifies the recipient without revealing a secret."""
        return fingerprint(self.url)

    @property
    def label(self) -> str:
        """Returns a name for the recipient that holds no secret, and so is safe to show.

        The host is included only for webhooks and mail. In many of Apprise's other URLs, the part
        that looks like a host is a secret.
        """
        scheme = self.url.partition("://")[0].lower()
        with suppress(ValueError):
            if self.is_a_webhook or scheme.startswith("mailto"):
                parts = urlsplit(self.url)
                return f"{scheme}://{parts.hostname}{f':{parts.port}' if parts.port else ''}"
        return f"{scheme}://"

    def wants(self, kind: str, chain: str) -> bool:
        """Returns whether this recipient is sent notices of this type about this chain.

        Without `events`, a webhook gets every type, and other recipients get all but the routine
        ones.
        """
        is_wanted = (
            kind in self.events if self.events else self.is_a_webhook or kind not in _ROUTINE
        )
        return is_wanted and (self.chains is None or chain in self.chains)
