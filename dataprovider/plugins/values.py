"""Converts text from a file name or a sidecar file into typed descriptive values."""

import math
import re
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import PlainValidator, PrivateAttr, ValidationInfo, model_validator

from dataprovider import clock
from dataprovider.errors import Problem
from dataprovider.formats import dates
from dataprovider.formats.faults import any_case
from dataprovider.formats.options import Options, zone_named

_TYPES = ("text", "int", "float", "bool", "date", "day")
_SYNONYMS = {"str": "text", "string": "text", "integer": "int", "datetime": "date"}
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_TRUTHS |= {"on": True, "y": True, "t": True, "off": False, "n": False, "f": False}


class Typed(Options):
    """The type of a value, with a `strptime` format for a date that is not in ISO 8601."""

    type: Annotated[
        Literal["text", "int", "float", "bool", "date", "day"] | None,
        any_case(_TYPES, "a value type"),
    ] = None
    format: str | None = None
    timezone: Annotated[ZoneInfo, PlainValidator(zone_named)] | None = None
    _zone: tzinfo = PrivateAttr(default=UTC)

    @classmethod
    def _expand(cls, value: Any) -> Any:
        value = dict(value) if isinstance(value, dict) else cls._from_short_form(value)
        if "format" in value or "timezone" in value:
            value.setdefault("type", "date")
        if isinstance(value.get("type"), str):
            value["type"] = _SYNONYMS.get(value["type"].lower(), value["type"])
        return value

    @classmethod
    def _from_short_form(cls, value: Any) -> dict[str, Any]:
        return {"type": value}

    @model_validator(mode="after")
    def _take_the_time_zone(self, info: ValidationInfo) -> Self:
        self._zone = self.timezone or (info.context or {}).get("zone", self._zone)
        return self

    def converted(self, key: str, value: Any) -> Any:
        """Converts a value, or each item of a list, to this type. `key` names it in errors."""
        if self.type is None:
            return value
        if isinstance(value, list):
            return [self.converted(key, item) for item in value if item is not None]
        try:
            return self._from_text(str(value).strip())
        except (ValueError, KeyError, ArithmeticError) as error:
            reason = (
                str(error)
                if self.type in ("date", "day")
                else f'"{value}" is not of type {self.type}'
            )
            if self.type in ("int", "float") and re.fullmatch(
                r"[-+]?\d[\d.]*[, ][\d,. ]+", str(value)
            ):
                reason += ". Write a decimal point, and nothing between the thousands"
            raise Problem(f"{key}: {reason}") from None

    def _from_text(self, text: str) -> Any:
        match self.type:
            case "int" if abs(number := Decimal(_signed(text))) < 10**100 and number == int(number):
                return int(number)
            case "float" if math.isfinite(float(_signed(text))):
                return float(_signed(text))
            case "bool":
                return _TRUTHS[text.lower()]
            case "date":
                return clock.iso(dates.moment_of(self._date(text), self._zone))
            case "day":  # The day is kept as written, with no conversion to UTC.
                return self._date(text).date().isoformat()
            case "text":
                return text
        raise ValueError(text)

    def _date(self, text: str) -> datetime:
        if not self.format:
            return dates.as_written(text)
        if not re.search("%[YyGcx]", self.format):
            raise ValueError(f'the format "{self.format}" has no year')
        date = datetime.strptime(text, self.format)  # strptime discards a time zone's name.
        if date.tzinfo is None and re.search(r"UTC|GMT|\dZ$", text):
            return date.replace(tzinfo=UTC)
        if date.tzinfo is None and "%Z" in self.format:
            raise ValueError(
                f'"{text}" names a zone other than UTC. Set `timezone`, and take out %Z'
            )
        return date


def _signed(text: str) -> str:
    """Replaces the Unicode minus sign with the ASCII one, which Python can parse."""
    return text.replace("\u2212", "-")
