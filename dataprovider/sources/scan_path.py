"""Parses and checks one entry of `paths:`, which is a local folder or a folder on a server."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    Field,
    ModelWrapValidatorHandler,
    PlainValidator,
    PrivateAttr,
    ValidationInfo,
    model_validator,
)

from dataprovider.formats.options import Date, Duration, Options, Unset, leaves_of
from dataprovider.formats.server_url import Endpoint, ServerUrl, looks_like_a_url
from dataprovider.schemes import ANY_SCHEME, SCHEMES

_SECRETS = (("password",), ("token",))
_OF_ANY_SERVER = {"connections", "timeout"}


def _place(value: object) -> Path | ServerUrl:
    if not isinstance(value, str | Path | int | float):
        raise ValueError("must be the path of a folder, or a URL.")
    text = getattr(value, "written", str(value))
    if not text:  # An unset variable must not turn into the folder of chains.yaml.
        raise ValueError('must not be empty. Write "." for the folder of this file.')
    if re.match(r"(?i)\s*https?://.*[?#]", text):
        raise ValueError(
            "must be the URL of a folder, with no ? or # part. If those are letters of a name, "
            "write %3F or %23."
        )
    is_mistyped = re.match(rf"(?i)({ANY_SCHEME}|sftps):/|[^/:@]+:[^/@]+@[\w.-]+(:\d+)?/", text)
    return ServerUrl.parse(text) if looks_like_a_url(text) or is_mistyped else Path(text)


def _location(value: object, info: ValidationInfo) -> str:
    if isinstance(place := _place(value), ServerUrl):
        return str(place)
    site_folder: Path = (info.context or {})["folder"]
    return os.path.abspath(site_folder / place.expanduser())


# An option of this type takes a folder or a URL. Its value is an absolute path, or the URL.
Place = Annotated[str, PlainValidator(_location)]


class ScanPath(Options):
    path: Annotated[Path | ServerUrl, PlainValidator(_place)]
    since: Date | None = None
    password: str | None = Field(default=None, repr=False)
    token: str | None = Field(default=None, repr=False)
    key: Path | None = None
    known_hosts: Path | None = None
    certificate: Path | None = None
    endpoint: Endpoint | None = None
    profile: str | None = None
    anonymous: bool = False
    connections: int = Field(default=4, ge=1, le=64)
    timeout: Annotated[Duration, Field(gt=0)] = 30
    _site_folder: Path = PrivateAttr(default_factory=Path)
    _missing_secret: str | None = PrivateAttr(default=None)

    @model_validator(mode="wrap")
    @classmethod
    def _do_without_the_password(cls, given: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        """Notes a secret whose variable is not set, so that only this path's chain fails."""
        scan_path = handler(given)
        for at, value in leaves_of(given):
            if isinstance(value, Unset) and (at in _SECRETS or value.is_in_a_password):
                scan_path._missing_secret = value.only_stops_its_chain()
        return scan_path

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"path": "" if value is None else value}

    @model_validator(mode="after")
    def _has_its_own_options(self, info: ValidationInfo) -> Self:
        url = self.path if isinstance(self.path, ServerUrl) else None
        allowed = {"path", "since", *(_OF_ANY_SERVER | SCHEMES[url.scheme].options if url else ())}
        for key in sorted(self.model_fields_set - allowed):
            what = f"{url.scheme}://" if url else "a local folder"
            raise ValueError(f"`{key}` does not go with {what}.")
        self.password = self.password or (url.password if url else None)
        if self.password and self.token:
            raise ValueError("has both a password and a `token`. Keep one.")
        if self.password and self.is_on_the_web and not self.url.user:
            raise ValueError("`password` needs a user in the URL, as in https://user@host/folder.")
        if self.token and not re.fullmatch(r"[!-~]+", self.token.strip()):
            raise ValueError('`token` must be the token alone, with no "Bearer" and no space.')
        self._site_folder = (info.context or {}).get("folder", self._site_folder)
        return self

    @property
    def url(self) -> ServerUrl:
        assert isinstance(self.path, ServerUrl)
        return self.path

    @property
    def is_on_the_web(self) -> bool:
        return isinstance(self.path, ServerUrl) and SCHEMES[self.path.scheme].family == "http"

    @property
    def missing_secret(self) -> str | None:
        """Returns the fault if the variable that holds the password or token is not set.

        No login may be tried in that case. None means that no secret is missing.
        """
        return self._missing_secret

    @property
    def hosts_file(self) -> Path:
        return self.known_hosts or Path("~/.ssh/known_hosts").expanduser()

    def certificate_of(self, host: str) -> Path:
        """Returns the path of the file of certificates to trust. The file need not exist.

        They are trusted in addition to the system's, except on S3, where they replace them.
        """
        return self.certificate or self._site_folder / "certificates" / f"{host}.pem"
