"""Gives a request the `errorType` that REGARDS would, from the code of its first error."""

from sqlalchemy import LargeBinary, case, func
from sqlmodel import col

from dataprovider.archive.errors import Code
from dataprovider.ingest.request import Request

# These errors arise while a request is being stored. REGARDS calls that step GENERATION.
_OF_STORING = (
    *(Code.PLUGIN_FAILED, Code.REFERENCE_INTO_ARCHIVE, Code.SUPERSEDED, Code.CHECKSUM_MISMATCH),
    *(code for code in Code if code.startswith(("FILE_", "STORAGE_", "NO_STORAGE"))),
)
BY_CODE = (
    dict.fromkeys(Code, "VALIDATION")
    | dict.fromkeys(_OF_STORING, "GENERATION")
    | {
        Code.INVALID_REF: "PREPROCESSING",
        Code.IGNORED: "INITIAL_NOT_FIRST_VERSION_IGNORE",
        Code.WAITING_VERSIONING_MODE: "INITIAL_NOT_FIRST_VERSION_MANUAL",
        Code.UNEXPECTED: "UNEXPECTED",
    }
)

# This is the error type as an SQL expression, for filtering and sorting. The errors are stored as a
# JSON list, so the first code starts at the third byte, after `["`.
COLUMN = case(
    *(
        (
            func.substr(col(Request.errors), 3, len(code) + 1, type_=LargeBinary)
            == f"{code}:".encode(),
            kind,
        )
        for code, kind in BY_CODE.items()
    ),
    else_="",
)


def of(request: Request) -> str | None:
    """Returns the request's error type, or None if it has no error with a known code."""
    first = next(iter(request.error_texts), "")
    return next((kind for code, kind in BY_CODE.items() if first.startswith(f"{code}:")), None)
