"""Puts pydantic's validation errors into plain words, each with the path of its field."""

from collections.abc import Iterable, Iterator
from enum import StrEnum
from typing import Any

from pydantic import BeforeValidator, ValidationError
from pydantic_core import ErrorDetails

from dataprovider.errors import suggestion

FieldPath = tuple[str | int, ...]

_WORDING = {
    "missing": "is required.",
    "model_type": "must be a mapping of keys to values.",
    "dict_type": "must be a mapping of keys to values.",
    "list_type": "must be a list.",
    "string_type": "must be text.",
    "path_type": "must be a path.",
    "bool_type": "must be true or false.",
    "bool_parsing": "must be true or false.",
    "int_type": "must be a whole number.",
    "int_parsing": "must be a whole number.",
    "string_too_short": "must not be empty.",
    "too_short": "must not be empty.",
}


def faults_of(error: ValidationError) -> Iterator[tuple[FieldPath, str]]:
    return ((details["loc"], wording(details)) for details in error.errors())


def wording(details: ErrorDetails) -> str:
    if details["type"] == "string_too_long":
        return f"must have at most {details['ctx']['max_length']} characters."
    text = details["msg"].removeprefix("Value error, ").replace("Input should", "must", 1)
    return _WORDING.get(details["type"], text if text.endswith((".", "?")) else text + ".")


def dotted(path: FieldPath) -> str:
    """Returns a field path as text, such as `chains.ocean.sip[0]`."""
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path).lstrip(".")


def summary(error: ValidationError) -> str:
    return " ".join(f"{dotted(path)}: {text}" for path, text in faults_of(error))


def not_one_of(value: object, choices: Iterable[str], what: str) -> str:
    """Returns the message for a value that is not among the choices, with a suggestion."""
    return f'"{str(value)[:200]}" is not {what}. {suggestion(str(value), choices)}'


def any_case(choices: type[StrEnum] | Iterable[str], what: str) -> BeforeValidator:
    """Returns a validator that accepts a choice in any letter case, and corrects its case."""
    by_upper_case = {str(choice).upper(): str(choice) for choice in choices}

    def choose(value: Any) -> str:
        try:
            return by_upper_case.get(value) or by_upper_case[value.strip().upper()]
        except (KeyError, AttributeError, TypeError):
            raise ValueError(not_one_of(value, by_upper_case.values(), what)) from None

    return BeforeValidator(choose)
