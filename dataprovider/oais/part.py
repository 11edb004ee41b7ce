"""The base of the OAIS models, which write back exactly what they read."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainValidator
from pydantic.alias_generators import to_camel

from dataprovider import clock
from dataprovider.formats.json import Json


class Part(BaseModel):
    """Attributes are in snake case, JSON members in camel case. Unknown members are kept."""

    model_config = ConfigDict(
        extra="allow", alias_generator=to_camel, validate_by_name=True, defer_build=True
    )

    @classmethod
    def from_json(cls, document: object) -> Self:
        """Validates a parsed JSON document."""
        return cls.model_validate(document, by_name=False)

    def to_json(self) -> Json:
        """The members that were read or set, and defaults that have since been filled."""
        return plain(self, None)


def plain(part: Part, source: object) -> Json:
    """`source` is what it was read from: a section that was null there stays so while empty."""
    unknown = part.model_extra or {}
    document = {}
    for name, field in type(part).model_fields.items():
        key = field.alias or name
        read = source.get(key, ...) if isinstance(source, dict) else ...
        value = _plain_value(part.__dict__[name], read)
        is_empty = value in (None, [], {})
        if (
            not is_empty
            or (name in part.model_fields_set and name not in unknown)
            or read is not ...
        ):
            document[key] = None if is_empty and read is None else value
    return document | unknown


def _plain_value(value: Any, source: object) -> Any:
    if isinstance(value, Part):
        return plain(value, source)
    if isinstance(value, list) and any(isinstance(item, Part) for item in value):
        return [_plain_value(item, None) for item in value]
    return value


def is_number(value: object) -> bool:
    return type(value) is int or (type(value) is float and value - value == 0)


def _number(value: Any) -> Any:
    if not is_number(value):
        raise ValueError("must be a number.")
    return value


def _date_text(text: str) -> str:
    clock.parse_date(text)
    return text


Text = Annotated[str, Field(min_length=1)]
Number = Annotated[int | float, PlainValidator(_number)]
ByteCount = Annotated[int, Field(ge=0, lt=2**63, strict=True)]
DateText = Annotated[str, AfterValidator(_date_text)]
