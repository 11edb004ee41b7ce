"""REGARDS' type of error for a request, by the code of its first error."""

from sqlalchemy import LargeBinary, case, func
from sqlmodel import col

from dataprovider.archive.errors import Code
from dataprovider.ingest.request import Request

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

COLUMN = case(  # the errors are a JSON list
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
    first = next(iter(request.error_texts), "")
    return next((kind for code, kind in BY_CODE.items() if first.startswith(f"{code}:")), None)
