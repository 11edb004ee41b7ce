"""Typed descriptive values, from the text of a file name or of a sidecar."""

import math
import re
from datetime import UTC, datetime, tzinfo
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import PlainValidator, PrivateAttr, ValidationInfo, model_validator

from dataprovider import clock
from dataprovider.errors import Problem
from dataprovider.formats.faults import any_case
from dataprovider.formats.options import Options, zone_named

_TYPES = ("text", "int", "float", "bool", "date", "day")
_SYNONYMS = {"str": "text", "string": "text", "integer": "int", "datetime": "date"}
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class Typed(Options):
    """A type, with a `strptime` format for a date that is not in ISO 8601."""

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
        if self.type is None:
            return value
        if isinstance(value, list):
            return [self.converted(key, item) for item in value if item is not None]
        try:
            return self._from_text(str(value).strip())
        except (ValueError, KeyError) as error:
            reason = (
                str(error)
                if self.type in ("date", "day")
                else f'"{value}" is not of type {self.type}'
            )
            raise Problem(f"{key}: {reason}") from None

    def _from_text(self, text: str) -> Any:
        match self.type:
            case "int":
                return int(text)
            case "float" if math.isfinite(float(text)):
                return float(text)
            case "bool":
                return _TRUTHS[text.lower()]
            case "date" if self.format:
                date = datetime.strptime(text, self.format)
                return clock.iso(date.replace(tzinfo=date.tzinfo or self._zone).timestamp())
            case "date":
                zone = UTC if text.startswith("UTC=") else self._zone  # as ESA's headers write it
                return clock.iso(clock.parse_date(re.sub("^UTC=", "", text), zone))
            case "day" if self.format:
                return datetime.strptime(text, self.format).date().isoformat()
            case "day":  # as it is written, in whatever zone
                day = re.split("[T ]", text.removeprefix("UTC="))[0].removesuffix("Z")
                return clock.iso(clock.parse_date(day))[:10]
            case "text":
                return text
        raise ValueError(text)
