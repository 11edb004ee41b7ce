"""Parses and checks the URLs of servers, and of folders on them, as people write them."""

import re
from dataclasses import dataclass, field
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator

from dataprovider.names import percent_decoded, percent_encoded
from dataprovider.schemes import SCHEMES, URL_STARTS

_URL = re.compile(
    r"(?P<scheme>\w+)://(?:(?P<user>[^/:]*)(?::(?P<password>[^/]*))?@)?"
    r"(?P<host>\w[\w.-]*|\[[0-9a-fA-F:.]+\])(?::(?P<port>\d{1,5}))?(?P<path>/.*)?",
    re.DOTALL,
)


def looks_like_a_url(text: object) -> bool:
    return isinstance(text, str) and re.match(r"\s*[A-Za-z]\w+://", text) is not None


@dataclass(frozen=True)
class ServerUrl:
    """The URL of a folder on a server.

    `str()` gives one canonical spelling, without the password. `#` and `?` are ordinary characters
    of the path: they do not start a fragment or a query.
    """

    scheme: str
    user: str
    host: str  # For S3, this is the bucket.
    port: int
    path: str  # This is empty, or has a slash before each part.
    password: str | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, text: str) -> Self:
        """Parses a URL. Its ValueError never repeats the text, which may hold a password."""
        if not text.strip().lower().startswith(URL_STARTS):
            raise ValueError(f"a URL must start with one of {', '.join(URL_STARTS)}.")
        found = _URL.fullmatch(text.strip())
        # In `ftp://user:12/34@host`, a slash in the password makes `user:12` look like a host and a
        # port.
        is_cut_password = found and found["port"] and not found["user"] and "@" in text
        if not found or is_cut_password or int(found["port"] or 0) > 65535:
            raise ValueError(
                "is not a URL such as sftp://user@host:22/folder. Give a password under `password`."
            )
        scheme, path, password = found["scheme"].lower(), found["path"] or "", found["password"]
        if scheme == "s3" and (found["user"] or found["port"]):
            raise ValueError("an s3:// URL names a bucket. Give its server under `endpoint`.")
        parts = (path if scheme == "s3" else percent_decoded(path)).split("/")
        if ".." in parts or any("\0" in part for part in parts):
            raise ValueError('the path of a URL cannot hold ".." or a NUL character.')
        return cls(
            scheme,
            percent_decoded(found["user"] or ""),
            found["host"] if scheme == "s3" else found["host"].lower().strip("[]"),
            int(found["port"] or SCHEMES[scheme].port),
            "".join(f"/{part}" for part in parts if part not in ("", ".")),
            password and percent_decoded(password),
        )

    @property
    def server(self) -> str:
        """Returns the URL without its path, its password or a default port."""
        user = f"{percent_encoded(self.user)}@" if self.user else ""
        host = f"[{self.host}]" if ":" in self.host else self.host
        port = "" if self.port == SCHEMES[self.scheme].port else f":{self.port}"
        return f"{self.scheme}://{user}{host}{port}"

    def __str__(self) -> str:
        return self.server + self.path


def url_with(*schemes: str) -> AfterValidator:
    """Returns a validator that accepts only a well-formed URL with one of these schemes."""
    or_plain = " or http://" * ("http" in schemes)

    def check(url: str) -> str:
        try:
            parts = urlsplit(url)
            is_valid = parts.scheme in schemes and parts.port != 0
        except ValueError:
            is_valid = False
        # The URL is not repeated, since it may hold a password.
        if not is_valid or url.count("@") > parts.netloc.count("@") or parts.netloc.count("@") > 1:
            raise ValueError(
                f"must be a URL that starts with {schemes[0]}://{or_plain}."
                + " Percent-encode any @, /, ? or # in a password." * ("@" in url)
            )
        return url

    return AfterValidator(check)


Endpoint = Annotated[str, url_with("https", "http")]
