"""The parts of the work that a service may be given."""

from enum import StrEnum


class Role(StrEnum):
    ACQUISITION = "acquisition"
    INGEST = "ingest"
    WEB = "web"
