"""The states of a request."""

from enum import StrEnum


class RequestState(StrEnum):
    GRANTED = "GRANTED"
    DENIED = "DENIED"
    WAITING_VERSIONING_MODE = "WAITING_VERSIONING_MODE"
    IGNORED = "IGNORED"
    ERROR = "ERROR"
    SUCCESS = "SUCCESS"
    DELETED = "DELETED"
