"""What each versioning mode makes of a request. No I/O."""

from dataprovider.archive.refusal import Code
from dataprovider.ingest.request import RequestState
from dataprovider.oais.vocabulary import VersioningMode


def ending(mode: str, versions: list[int]) -> tuple[RequestState, str] | None:
    """The end that a request comes to without being stored. A first version always goes on."""
    if versions and mode == VersioningMode.IGNORE:
        reason = f"V{max(versions)} is archived, and the versioning mode is IGNORE."
        return RequestState.IGNORED, Code.IGNORED.says(reason)
    if versions and mode == VersioningMode.MANUAL:
        reason = f"V{max(versions)} is archived, so an operator must decide."
        return RequestState.WAITING_VERSIONING_MODE, Code.WAITING_VERSIONING_MODE.says(reason)
    return None
