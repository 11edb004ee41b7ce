"""The names of states in filters, and what someone who gave a wrong one may have meant."""

from enum import StrEnum

from dataprovider.acquisition.states import FileState, ProductState, SipState
from dataprovider.errors import BadInput, suggestion
from dataprovider.ingest.request_states import RequestState

KINDS: dict[str, tuple[type[StrEnum], str]] = {  # with the filter that takes them
    "a product state": (ProductState, "products --state"),
    "a SIP state": (SipState, "products --sip-state"),
    "a file state": (FileState, "files --state"),
    "a request state": (RequestState, "requests --state"),
}
_IN_OTHER_WORDS = {"ARCHIVED": "INGESTED", "STORED": "INGESTED", "INCOMPLETE": "ACQUIRING"}


def advice(value: str, what: str) -> str:
    """For a value that is not of that kind."""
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
    """In any letter case, repeated or joined by commas."""
    found = [part.strip() for text in values or () for part in text.split(",")]
    for value in (it for it in found if it.upper() not in list(KINDS[what][0])):
        raise BadInput(f'"{value[:200]}" is not {what}. {advice(value, what)}')
    return [it.upper() for it in found]
