"""The errors with which the archive refuses a request. Each text starts with a stable code."""

import errno
from enum import StrEnum

from dataprovider.errors import Problem, cause


class Code(StrEnum):
    UNREADABLE_MESSAGE = "UNREADABLE_MESSAGE"
    DUPLICATE_REQUEST_ID = "DUPLICATE_REQUEST_ID"
    INVALID_REQUEST = "INVALID_REQUEST"
    UNKNOWN_INGEST_CHAIN = "UNKNOWN_INGEST_CHAIN"
    UNKNOWN_STORAGE = "UNKNOWN_STORAGE"
    UNKNOWN_MODEL = "UNKNOWN_MODEL"
    MODEL_VIOLATION = "MODEL_VIOLATION"
    UNSUPPORTED_URL = "UNSUPPORTED_URL"
    PATH_NOT_ALLOWED = "PATH_NOT_ALLOWED"
    REJECTED = "REJECTED"
    PLUGIN_FAILED = "PLUGIN_FAILED"
    REFERENCE_INTO_ARCHIVE = "REFERENCE_INTO_ARCHIVE"
    SUPERSEDED = "SUPERSEDED"
    INVALID_REF = "INVALID_REF"
    FILE_MISSING = "FILE_MISSING"
    FILE_UNREADABLE = "FILE_UNREADABLE"
    FILE_OFFLINE = "FILE_OFFLINE"
    CHECKSUM_MISMATCH = "CHECKSUM_MISMATCH"
    NO_STORAGE = "NO_STORAGE"
    STORAGE_UNAVAILABLE = "STORAGE_UNAVAILABLE"
    STORAGE_RETIRED = "STORAGE_RETIRED"
    STORAGE_FULL = "STORAGE_FULL"
    STORAGE_ERROR = "STORAGE_ERROR"
    IGNORED = "IGNORED"
    WAITING_VERSIONING_MODE = "WAITING_VERSIONING_MODE"
    UNEXPECTED = "UNEXPECTED"

    def says(self, text: str) -> str:
        return f"{self}: {text}"


class Refusal(Problem):
    """One or more reasons why a request cannot be met, each made by `Code.says`."""

    def __init__(self, *errors: str) -> None:
        super().__init__(" ".join(errors))
        self.errors = errors

    def has(self, code: Code) -> bool:
        """Returns True if the first of the errors has this code."""
        return str(self).startswith(code)


def refusal_for(storage: str, subject: str, error: OSError) -> Refusal:
    """Turns a storage's OSError into a Refusal. `subject` names the thing that was being used."""
    if isinstance(error, ConnectionError):
        return Refusal(Code.STORAGE_UNAVAILABLE.says(f"{storage}: {cause(error)}."))
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    code = Code.STORAGE_FULL if is_full else Code.STORAGE_ERROR
    return Refusal(code.says(f"{subject}, in storage {storage}: {error.strerror or error}."))


def refusal_of_the_retired(storage: str) -> Refusal:
    return Refusal(
        Code.STORAGE_RETIRED.says(
            f"{storage} is retired. For a chain, set its `storages` and run `dataprovider "
            "restart-errors`. A client must send its SIP again, with another storage."
        )
    )
