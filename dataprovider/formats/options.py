"""The base class of every model in chains.yaml, and the types of values such as sizes."""

import os
import re
from collections.abc import Iterator
from datetime import UTC
from pathlib import Path
from typing import Annotated, Any, Self, get_args, get_origin
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ModelWrapValidatorHandler,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import ErrorDetails, InitErrorDetails, PydanticCustomError

from dataprovider import clock
from dataprovider.errors import suggestion
from dataprovider.formats import dates, yaml
from dataprovider.formats.faults import FieldPath, wording

_SIZE = re.compile(r"(\d+(?:\.\d+)?)\s*(?:([kmgt])(i?))?b?", re.IGNORECASE)
_CAPITAL_M = re.compile(r"M(?![sS])")
MINUTES_OR_MONTHS = "Write m for minutes. For months, write days: 6 months are 183d."


class Unset(str):
    """A string in chains.yaml that names an environment variable which is not set.

    That makes the whole file invalid, unless the string is a secret of one chain. Code that uses it
    as such a secret calls `only_stops_its_chain`, so that other work can go on.
    """

    fault: str
    # This is True if the only part that is missing is the password in a URL.
    is_in_a_password = False
    is_fatal = True

    def only_stops_its_chain(self) -> str:
        """Marks the fault as not fatal to the whole file, and returns its message."""
        self.is_fatal = False
        return self.fault


def leaves_of(value: Any, at: FieldPath = ()) -> Iterator[tuple[FieldPath, Any]]:
    """Yields each plain value in nested mappings and lists, with its path."""
    if isinstance(value, dict | list):
        members = value.items() if isinstance(value, dict) else enumerate(value)
        for key, inner in members:
            yield from leaves_of(inner, (*at, key))
    else:
        yield at, value


class Options(BaseModel):
    """A mapping of settings in chains.yaml.

    It refuses unknown keys, resolves relative paths from the folder of chains.yaml, and accepts a
    single value where a list is expected.
    """

    model_config = ConfigDict(extra="forbid", defer_build=True, coerce_numbers_to_str=True)

    @classmethod
    def _expand(cls, value: Any) -> Any:
        """Turns a short form into the full mapping."""
        return value

    @model_validator(mode="wrap")
    @classmethod
    def _suggest_keys(cls, value: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        value = cls._expand(value)
        if isinstance(value, dict):
            # A known key with no value after it is treated as absent.
            known = cls._keys()
            value = {k: v for k, v in value.items() if v is not None or k not in known}
        try:
            return handler(value)
        except ValidationError as error:
            reworded = [cls._reworded(details) for details in error.errors()]
            raise ValidationError.from_exception_data(cls.__name__, reworded) from None

    @classmethod
    def _keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @classmethod
    def _reworded(cls, details: ErrorDetails) -> InitErrorDetails:
        text = wording(details)
        if details["type"] == "extra_forbidden":
            text = f"unknown key. {suggestion(str(details['loc'][-1]), cls._keys())}"
        fault = PydanticCustomError("option", "{text}", {"text": text})
        return InitErrorDetails(type=fault, loc=details["loc"], input=details["input"])

    @field_validator("*", mode="before")
    @classmethod
    def _take_lone_values(cls, value: Any, info: ValidationInfo) -> Any:
        wanted = cls.model_fields[str(info.field_name)].annotation
        if value is not None and get_args(wanted)[1:] == (type(None),):
            wanted = get_args(wanted)[0]  # This takes X out of `X | None`.
        if get_origin(wanted) is list and not isinstance(value, list | tuple):
            value = [value]
        value = _as_meant(value, _leaves(wanted))
        # An unset variable must not turn into the folder of chains.yaml.
        is_path = wanted is Path or Path in get_args(wanted)
        if is_path and "" in (value if isinstance(value, list) else [value]):
            raise ValueError('must not be empty. Write "." for the folder of this file.')
        return value

    @field_validator("*")
    @classmethod
    def _anchor_paths(cls, value: Any, info: ValidationInfo) -> Any:
        folder = (info.context or {}).get("folder", "")

        def anchored(item: Any) -> Any:
            if not isinstance(item, Path):
                return item
            if "\0" in str(item):
                raise ValueError("a path cannot hold a NUL character.")
            return Path(os.path.abspath(os.path.join(folder, os.path.expanduser(item))))

        if isinstance(value, dict) and any(isinstance(item, Path) for item in value.values()):
            return {key: anchored(item) for key, item in value.items()}
        return [anchored(item) for item in value] if isinstance(value, list) else anchored(value)


def require_in_order(least: int, most: int | None) -> None:
    """Refuses a `min` and a `max` that nothing could meet."""
    if most is not None and most < least:
        raise ValueError("max is below min.")


def _leaves(annotation: Any) -> set[Any]:
    """Returns the plain types in an annotation, such as str and int for `dict[str, list[int]]`."""
    inner = get_args(annotation)[: 1 if get_origin(annotation) is Annotated else None]
    return {leaf for argument in inner for leaf in _leaves(argument)} if inner else {annotation}


def _as_meant(value: Any, wanted: set[Any]) -> Any:
    """Returns a value with each YAML number in the form that the field's types ask for.

    YAML reads `1.10` as the number 1.1. A field that takes only text gets "1.10", as it was
    written, and one that takes numbers gets a plain number. Nested options are left alone, because
    they convert their own values.
    """
    is_text = wanted <= {str, Path, type(None)}
    if not (is_text or wanted <= {str, Any, int, float, type(None)}):
        return value
    if isinstance(value, dict):
        return {key: _as_meant(inner, wanted) for key, inner in value.items()}
    if isinstance(value, list):
        return [_as_meant(inner, wanted) for inner in value]
    if isinstance(value, yaml.WrittenFloat | yaml.WrittenInt):
        return value.written if is_text else value.real
    return value


def zone_named(name: object) -> ZoneInfo:
    try:
        return ZoneInfo(str(name))
    except (KeyError, ValueError, OSError):
        zones = {zone.lower(): zone for zone in available_timezones()}
    if str(name).lower() in zones:
        return ZoneInfo(zones[str(name).lower()])
    advice = suggestion(str(name), zones.values())
    advice = advice if advice.endswith("?") else "Write one such as Europe/Paris."
    raise ValueError(f'"{name}" is not a time zone. {advice}')


def _date(value: Any, info: ValidationInfo) -> float:
    return dates.parse(str(value), (info.context or {}).get("zone", UTC))


def _duration(value: Any, info: ValidationInfo) -> float:
    seconds = clock.parse_duration(text := str(value))
    note_if_ambiguous(text, info)
    return seconds


def note_if_ambiguous(duration: str, info: ValidationInfo) -> None:
    """Records a duration with a capital M, which may be meant as months, for a later warning."""
    if _CAPITAL_M.search(duration) and info.context and "ambiguous_durations" in info.context:
        info.context["ambiguous_durations"].append((info.field_name, duration))


def _strict_duration(value: Any) -> float:
    seconds = clock.parse_duration(text := str(value))
    if _CAPITAL_M.search(text):
        raise ValueError(f'"{text}" may mean minutes or months. {MINUTES_OR_MONTHS}')
    return seconds


def _size(value: Any) -> int:
    if not (found := _SIZE.fullmatch(str(value).strip())):
        raise ValueError(f'"{value}" is not a size. Write 1000, 10kB or 2GiB.')
    power = "kmgt".index(found[2].lower()) + 1 if found[2] else 0
    return int(float(found[1]) * (1024 if found[3] else 1000) ** power)


def _regex(value: Any) -> re.Pattern[str]:
    try:
        return value if isinstance(value, re.Pattern) else re.compile(str(value), re.DOTALL)
    except re.error as error:
        raise ValueError(f"not a valid regular expression: {error}.") from None


# `Duration` reads `6M` as six minutes, with a warning, because keys and plugins that have been
# released accept it. A new key should be a `StrictDuration`, which refuses it.
Duration = Annotated[float, BeforeValidator(_duration)]
StrictDuration = Annotated[float, BeforeValidator(_strict_duration)]
Date = Annotated[float, BeforeValidator(_date)]
Size = Annotated[int, BeforeValidator(_size)]
Regex = Annotated[re.Pattern[str], BeforeValidator(_regex)]
