"""Checks the names of states in filters, and suggests the right name for a wrong one."""

from enum import StrEnum

from dataprovider.acquisition.states import FileState, ProductState, SipState
from dataprovider.errors import BadInput, suggestion
from dataprovider.ingest.request_states import RequestState

# Each kind of state has its enum, and the command and option that filter by it.
KINDS: dict[str, tuple[type[StrEnum], str]] = {
    "a product state": (ProductState, "products --state"),
    "a SIP state": (SipState, "products --sip-state"),
    "a file state": (FileState, "files --state"),
    "a request state": (RequestState, "requests --state"),
}
_IN_OTHER_WORDS = {"ARCHIVED": "INGESTED", "STORED": "INGESTED", "INCOMPLETE": "ACQUIRING"}


def advice(value: str, what: str) -> str:
    """Returns a suggestion for a value that is not a state of the kind `what`, a key of KINDS."""
    word = value.upper().replace("-", "_").replace(" ", "_")
    word, own = _IN_OTHER_WORDS.get(word, word), list(KINDS[what][0])
    if word in own:
        return f"Did you mean {word}?"
    if word.startswith("FAIL") or (word == "ERROR" and what != "a request state"):
        return (
            "Did you mean ERROR?"
            if what == "a request state"
            else "For all failures, give --failed."
        )
    for kind, (states, command) in KINDS.items():
        if word in list(states):
            return f"It is {kind}: give `{command} {word}`."
    if (near := suggestion(word, own)).endswith("?"):
        return near
    for states, command in KINDS.values():
        if (other := suggestion(word, states)).endswith("?"):
            return f"Did you mean `{command} {other.removeprefix('Did you mean ')[:-1]}`?"
    return near


def checked(values: list[str] | None, what: str) -> list[str]:
    """Returns the given states in upper case. Raises BadInput if one is not of the kind `what`.

    The values may be in any letter case, and each may hold several states joined by commas.
    """
    found = [part.strip() for text in values or () for part in text.split(",")]
    for value in (name for name in found if name.upper() not in list(KINDS[what][0])):
        raise BadInput(f'"{value[:200]}" is not {what}. {advice(value, what)}')
    return [name.upper() for name in found]
