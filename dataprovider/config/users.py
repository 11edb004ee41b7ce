"""The model of one entry under `users:`, and the roles that a user can have."""

import hashlib
import re
from enum import StrEnum
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from dataprovider.formats.faults import any_case
from dataprovider.formats.options import Options

ALL_COLLECTIONS = "*"


class Role(StrEnum):
    """Each role may do all that the ones before it may."""

    ANYBODY = "anybody"  # This is the role of a caller who has no token.
    READER = "reader"
    OPERATOR = "operator"
    CURATOR = "curator"

    def includes(self, other: "Role") -> bool:
        return list(Role).index(self) >= list(Role).index(other)


ROLES_OF_USERS = (Role.READER, Role.OPERATOR, Role.CURATOR)


def hash_of(token: str) -> str:
    return f"sha256:{hashlib.sha256(token.encode(errors='replace')).hexdigest()}"


def _hash(text: str) -> str:
    """Checks the form of a hash. The message does not repeat the text, which may be a token."""
    if not re.fullmatch("sha256:[0-9a-f]{64}", text := text.strip().lower()):
        raise ValueError(
            "must be the hash of a token: sha256: and 64 hexadecimal digits. "
            "`dataprovider token` prints one."
        )
    if text == hash_of(""):
        raise ValueError("is the hash of an empty text. `dataprovider token` makes a token.")
    return text


class User(Options):
    role: Annotated[Role, any_case(ROLES_OF_USERS, "a role")]
    token: Annotated[str, AfterValidator(_hash)] = Field(repr=False)
    collections: list[str] = []

    @model_validator(mode="after")
    def _is_a_reader_if_limited(self) -> Self:
        if self.role != Role.READER and self.collections not in ([], [ALL_COLLECTIONS]):
            raise ValueError(f"`collections` is only for a reader. The role {self.role} sees all.")
        return self
