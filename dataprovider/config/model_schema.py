"""A model in `ingest.models`: a JSON Schema that descriptive information must follow."""

from pathlib import Path

from dataprovider.errors import BadInput
from dataprovider.formats import json
from dataprovider.formats.faults import FieldPath
from dataprovider.formats.text import read_text


class ModelSchema:
    def __init__(self, path: Path) -> None:
        from jsonschema import SchemaError, validators
        from referencing import Registry

        try:
            schema = json.parse(read_text(path).encode(), str(path))
            if not isinstance(schema, dict):
                raise SchemaError("it is not an object")
            validator = validators.validator_for(schema)
            validator.check_schema(schema)
        except BadInput as problem:
            raise ValueError(str(problem)) from None
        except SchemaError as error:
            raise ValueError(f"{path} is not a JSON Schema: {error.message}") from None
        # The registry is empty, so that a $ref is never fetched from the network.
        self._validator = validator(
            schema, registry=Registry(), format_checker=validator.FORMAT_CHECKER
        )

    def faults(self, values: object) -> list[tuple[FieldPath, str]]:
        from referencing.exceptions import Unresolvable

        try:
            errors = list(self._validator.iter_errors(values))
        except Unresolvable as error:
            return [((), f"the model refers to {error.ref}, which is not in its file")]
        except ArithmeticError:
            return [((), "a number is too large to be checked")]
        return [(tuple(error.absolute_path), error.message[:500]) for error in errors]
