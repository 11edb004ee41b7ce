"""A JSON object of a REGARDS export, which tracks the members that have been read.

The members that are never read are reported in notes, so that no setting is dropped silently.
"""

from typing import Any

from dataprovider.errors import BadInput
from dataprovider.formats.json import Json

# REGARDS keeps these members for its own bookkeeping. None of them changes a chain's behaviour.
_BOOKKEEPING = {"id", "businessId", "version", "priorityOrder", "locked", "lastActivationDate"}


class ExportObject:
    def __init__(self, members: object, where: str, notes: list[str]) -> None:
        if not isinstance(members, dict):
            raise BadInput(f"{where}: must be an object.")
        self._unread: Json = dict(members)
        self.where, self._notes = where, notes

    def take(self, key: str, kind: type = str, default: Any = None) -> Any:
        """Returns a member as type `kind`, and marks it as read.

        Returns `default` if the member is absent, null or an empty string. Raises BadInput if it
        cannot be converted.
        """
        value = self._unread.pop(key, None)
        if value is None or value == "":
            return default
        if kind is bool and str(value).lower() in ("true", "false"):
            return str(value).lower() == "true"
        if kind is list and not isinstance(value, list):
            return [value]
        if kind in (int, str) and type(value) in (int, str) and str(value).isdecimal():
            return kind(value)
        if not isinstance(value, kind):
            raise BadInput(
                f"{self.where}: {key} must be of type {kind.__name__}, not {value!r:.60}."
            )
        return value

    def inner(self, members: object, name: str) -> "ExportObject":
        return ExportObject(members, f"{self.where}: {name}", self._notes)

    def each(self, key: str) -> list["ExportObject"]:
        """Takes a member that is a list of objects, and returns each as an `ExportObject`."""
        return [self.inner(item, f"{key}[{n}]") for n, item in enumerate(self.take(key, list, []))]

    def note(self, text: str) -> None:
        self._notes.append(f"{self.where}: {text}")

    def finish(self) -> None:
        """Adds a note for each member that has a value and was never read, bookkeeping aside."""
        for key, value in self._unread.items():
            if key not in _BOOKKEEPING and value not in (None, "", [], {}):
                self.note(f"{key} is not carried over. It was {value!r:.200}.")
