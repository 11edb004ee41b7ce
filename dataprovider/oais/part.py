"""The base of the OAIS models, which write back exactly what they read."""

from functools import cache
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainValidator
from pydantic.alias_generators import to_camel

from dataprovider import clock
from dataprovider.formats.json import Json

_EMPTY: tuple[object, ...] = (None, [], {})


class Part(BaseModel):
    """The base class of the OAIS models.

    Attributes are in snake case, and JSON members in camel case. Unknown members are kept.
    """

    model_config = ConfigDict(
        extra="allow", alias_generator=to_camel, validate_by_name=True, defer_build=True
    )

    @classmethod
    def from_json(cls, document: object) -> Self:
        """Validates a parsed JSON document."""
        return cls.model_validate(document, by_name=False)

    def to_json(self) -> Json:
        """Returns the members that were read or set, and any default that has since been filled."""
        return plain(self, None)


def plain(part: Part, source: object) -> Json:
    """Returns a model as plain JSON. An empty member is written only if it was read or set.

    `source` is the document that the model was read from, or None. A section that was null there is
    written as null for as long as it stays empty.
    """
    unknown, values, given = part.model_extra or {}, part.__dict__, part.model_fields_set
    read = source if isinstance(source, dict) else {}
    document = {}
    for name, key in _keys_of(part.__class__):
        if (value := values[name]) is not None and type(value) is not str:
            value = _plain_value(value, read.get(key))
        if value not in _EMPTY:
            document[key] = value
        elif key in read:
            document[key] = None if read[key] is None else value
        elif name in given and name not in unknown:
            document[key] = value
    return document | unknown


@cache
def _keys_of(model: type[Part]) -> list[tuple[str, str]]:
    """Returns the name of each attribute, with the name of its member in JSON."""
    return [(name, field.alias or name) for name, field in model.model_fields.items()]


def _plain_value(value: Any, source: object) -> Any:
    if isinstance(value, list):
        return [plain(item, None) if isinstance(item, Part) else item for item in value]
    return plain(value, source) if isinstance(value, Part) else value


def is_number(value: object) -> bool:
    """Returns whether the value is an int or a finite float. A bool does not count."""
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
