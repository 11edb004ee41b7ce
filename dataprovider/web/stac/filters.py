"""STAC's `filter`: the comparisons and the AND of CQL2, and the queryables that they apply to."""

import operator
from collections.abc import Iterator
from typing import Any

from sqlalchemy import ColumnElement, and_, func

from dataprovider import clock
from dataprovider.archive.catalogue import paging, search
from dataprovider.archive.catalogue.tables import TIME, aips
from dataprovider.archive.catalogue.terms import Comparison
from dataprovider.archive.export.safe_names import safe_name
from dataprovider.db.database import Database
from dataprovider.db.queries import Condition
from dataprovider.errors import BadInput
from dataprovider.formats import json
from dataprovider.formats.json import Json

# The parser takes a long time over deep brackets, and recurses once for each.
_LONGEST, _MOST_BRACKETS, _MOST_COMPARISONS = 2000, 24, 20
_SIGNS = {
    "=": operator.eq,
    "<>": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_TIMES: dict[str, ColumnElement[Any]] = {
    "datetime": TIME,
    "start_datetime": TIME,
    "end_datetime": func.coalesce(aips.c.observed_to, aips.c.stored_at),
    "created": aips.c.stored_at,
}
_NAMES = ("id", "collection", "title")
_VALUES = "oais:descriptive_information."


def conditions(
    db: Database, given: str | Json, language: str | None, collections: dict[str, list[str]]
) -> list[Condition]:
    """Returns the conditions of a filter, given the placements of the visible collections."""
    if isinstance(given, str):
        is_json = language == "cql2-json" or (language is None and given.lstrip().startswith("{"))
        given = json.parse(given.encode(), "filter") if is_json else _parsed(given)
    comparisons = list(_comparisons(given))
    if len(comparisons) > _MOST_COMPARISONS:
        raise BadInput(f"filter: it may have at most {_MOST_COMPARISONS} comparisons.")
    return [_condition(db, comparison, collections) for comparison in comparisons]


def _parsed(text: str) -> Any:
    import cql2

    if len(text) > _LONGEST or text.count("(") > _MOST_BRACKETS:
        raise BadInput("filter: it is too long, or has too many brackets. Send it as cql2-json.")
    try:
        return cql2.parse_text(text).to_json()
    except Exception as error:  # The library has no class of its own for all its errors.
        raise BadInput(f"filter: it is not CQL2 text: {' '.join(str(error).split())}") from None


def _comparisons(expression: object, depth: int = 0) -> Iterator[Comparison]:
    name, arguments = json.member(expression, "op"), json.member(expression, "args")
    if not (isinstance(name, str) and isinstance(arguments, list)) or depth > _MOST_BRACKETS:
        raise BadInput("filter: it must be a comparison, or several that are joined by AND.")
    if name.lower() == "and":
        for argument in arguments:
            yield from _comparisons(argument, depth + 1)
        return
    if name not in _SIGNS:
        known = ", ".join(_SIGNS)
        raise BadInput(f"filter: {name.upper()[:40]} is not supported. Use {known} and AND.")
    keys = [json.member(argument, "property") for argument in arguments]
    if len(keys) != 2 or sum(isinstance(key, str) for key in keys) != 1:
        inner = [str(own).upper()[:40] for it in arguments if (own := json.member(it, "op"))]
        what = f"{inner[0]} is not supported. " if inner else ""
        raise BadInput(f"filter: {what}{name} must compare one property with one value.")
    if keys[0] is None:
        name, keys, arguments = _MIRRORED.get(name, name), keys[::-1], arguments[::-1]
    yield Comparison(str(keys[0]).removeprefix("properties."), name, _as_text(arguments[1]))


def _as_text(value: object) -> str:
    value = json.member(value, "timestamp") or json.member(value, "date") or value
    if not isinstance(value, str | int | float) or "\0" in str(value):
        named = json.member(value, "op")
        what = f"{str(named).upper()[:40]} is not supported. " if named else ""
        raise BadInput(f"filter: {what}A value must be a text, a number, a boolean or a time.")
    return str(value)


def _condition(
    db: Database, comparison: Comparison, collections: dict[str, list[str]]
) -> Condition:
    key, sign, value = comparison
    if key in _TIMES:
        return _of_a_time(_TIMES[key], comparison)
    if key == "title":
        found: Condition = _SIGNS[sign](aips.c.provider_id, value)
        return found
    if key in _NAMES and sign not in ("=", "<>"):
        raise BadInput(f"filter: {key} can only be compared with = or <>.")
    if key == "id":
        equal = paging.is_named(db, [value])
    elif key == "collection":
        own = (keys for name, keys in collections.items() if safe_name(name) == value)
        equal = aips.c.placement.in_(next(own, []))
    elif sign == "<>":
        key = key.removeprefix(_VALUES)
        return and_(search.with_key(key), ~search.with_value(db, Comparison(key, "=", value)))
    else:
        return search.with_value(db, Comparison(key.removeprefix(_VALUES), sign, value))
    return equal if sign == "=" else ~equal


def _of_a_time(column: ColumnElement[Any], comparison: Comparison) -> Condition:
    """Compares a time. A date stands for its whole day, and a moment for its millisecond."""
    try:
        first, last = clock.parse_period(comparison.value)
    except ValueError as error:
        raise BadInput(f"filter: {comparison.key}: {error}") from None
    is_before, is_after = column < first - 1e-6, column >= last + 0.001 - 1e-6
    return {
        "<": is_before,
        "<=": ~is_after,
        ">": is_after,
        ">=": ~is_before,
        "=": ~is_before & ~is_after,
        "<>": is_before | is_after,
    }[comparison.sign]


def property_for(key: str) -> str:
    """Returns the name by which a filter means a descriptive value, and no member of an item."""
    return _VALUES + key if key in (*_TIMES, *_NAMES) else key


def queryables(address: str, values: dict[str, list[object]]) -> Json:
    """Returns the JSON Schema of what a filter can name, given a sample of the values."""
    properties = {key: {"type": _type_of(own)} for key, own in values.items()}
    properties |= {key: {"type": "string"} for key in _NAMES}
    properties |= {key: {"type": "string", "format": "date-time"} for key in _TIMES}
    return {
        "$schema": "https://json-schema.org/draft/2019-09/schema",
        "$id": address,
        "type": "object",
        "title": "What a filter can name",
        "properties": properties,
        "additionalProperties": True,
    }


def _type_of(values: list[object]) -> str:
    if all(isinstance(value, bool) for value in values):
        return "boolean"
    return "number" if all(isinstance(value, int | float) for value in values) else "string"
