"""Reads and writes the record of an AIP, and the record of its deletion.

A record is the JSON document that lies in the storages beside a version's files. `docs/archive.md`
specifies both kinds. A *brief* is a large record with only some of its files, for pages to show.
"""

import heapq
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from sys import intern
from typing import NamedTuple, Self

from dataprovider import clock
from dataprovider.archive import layout, seal
from dataprovider.archive.edits import NO_EDITS, Edits, edited, release_date_of
from dataprovider.archive.layout import Place
from dataprovider.formats import json, long_lists
from dataprovider.formats.json import Json
from dataprovider.names import as_text, is_inner_path, last_part, percent_decoded, percent_encoded
from dataprovider.oais import file_tree, geometry, observed, previews, urn
from dataprovider.oais.metadata import Metadata
from dataprovider.oais.package import AIP
from dataprovider.oais.vocabulary import DataType

FILES_SHOWN = 200


@dataclass(slots=True)
class StoredFile:
    # This is the name as the AIP spells it. The keys of the copies end with its exact bytes.
    filename: str
    size: int
    algorithm: str
    checksum: str
    source: str  # This is the URL that the file was copied from.
    copies: list[Place]
    # This is the file's exact path in its product, or None if the file is not in a folder there.
    path: str | None = None

    @property
    def exact_name(self) -> str:
        """Returns the file's real name, which differs from `filename` if it is not UTF-8."""
        return last_part(self.copies[0].key)

    @property
    def identity(self) -> tuple[str, str, str]:
        return self.label, self.algorithm, self.checksum

    @property
    def label(self) -> str:
        """Returns the file's path in its product, as the AIP spells it."""
        return as_text(self.path) if self.path else self.filename

    def to_json(self) -> Json:
        written = {
            "filename": self.filename,
            "size": self.size,
            "algorithm": self.algorithm,
            "checksum": self.checksum,
            "source": self.source,
            "copies": _written(self.copies),
        }
        return written | {"path": percent_encoded(self.path)} if self.path else written

    @classmethod
    def from_json(cls, file: Json) -> Self:
        path = percent_decoded(file["path"]) if "path" in file else None
        if path is not None and not is_inner_path(path):
            raise ValueError("a path leads out of its product")
        named = file["filename"], file["size"], intern(file["algorithm"]), file["checksum"]
        return cls(*named, file["source"], _read(file["copies"]), path)


class Placement(NamedTuple):
    """What decides the collection of a version. `collections.py` works the collection out."""

    # The version is in this chain's collection, for as long as chains.yaml has the chain. It is
    # None if `edit` has moved the version.
    chain: str | None
    collection: str  # This is the collection that it was put in.

    @property
    def key(self) -> str:
        """Returns the form that the catalogue keeps. Most versions have just their owner's name."""
        return (
            self.collection
            if self.chain == self.collection
            else f"{self.chain or ''}\n{self.collection}"
        )

    @classmethod
    def from_key(cls, key: str) -> Self:
        chain, has_both, collection = key.partition("\n")
        return cls(chain or None, collection) if has_both else cls(key, key)


class Hold(NamedTuple):
    """A ban on deleting a version."""

    since: float
    actor: str
    reason: str | None

    def to_json(self) -> Json:
        return {"since": clock.iso(self.since), "actor": self.actor, "reason": self.reason}

    @classmethod
    def from_json(cls, hold: Json) -> Self:
        return cls(clock.parse_date(hold["since"]), hold["actor"], hold["reason"])


@dataclass(slots=True)
class Record:
    """An AIP, with everything else that `rebuild` needs to list it in the catalogue again."""

    aip: Json
    stored_at: float
    request_id: str
    request_digest: str
    metadata: Json
    files: list[StoredFile]
    places: list[Place]  # The copies of the record itself are here.
    replaces: Sequence[int] = ()  # These versions are deleted once this one is safe.
    revision: int = 1  # This goes up each time the same version's record is rewritten.
    omitted: Sequence[int] = (0, 0)  # A brief leaves out this many files, and this many bytes.
    revised_at: float | None = None
    undeleted_at: float | None = None
    placed: Placement | None = None  # This is None if the session owner's name says it all.
    edits: Edits = NO_EDITS
    edited_at: float | None = None
    hold: Hold | None = None

    @property
    def owner(self) -> str:
        return str(self.metadata["sessionOwner"])

    @property
    def placement(self) -> Placement:
        return self.placed or Placement(self.owner, self.owner)

    @property
    def provider_id(self) -> str:
        return str(self.aip["providerId"])

    @property
    def version(self) -> int:
        return int(self.aip["version"])

    @property
    def urn(self) -> str:
        return str(self.aip["id"])

    @property
    def pdi(self) -> Json:
        return self.aip.get("properties", {}).get("pdi") or {}

    @property
    def tags(self) -> list[str]:
        return (self.pdi.get("contextInformation") or {}).get("tags") or []

    @property
    def categories(self) -> list[str]:
        named = [*(self.metadata.get("categories") or ()), self.metadata.get("category")]
        return edited(filter(None, named), self.edits.categories)

    @property
    def file_count(self) -> int:
        return len(self.files) + self.omitted[0]

    @property
    def size(self) -> int:
        return sum(file.size for file in self.files) + self.omitted[1]

    def brief(self) -> bytes:
        """Returns the part of a large record that a page shows.

        It keeps up to `FILES_SHOWN` files. Previews come first, and raw data last.
        """
        contents = heapq.nsmallest(
            FILES_SHOWN,
            file_tree.contents_of(self.aip),
            key=lambda entry: (
                previews.rank_of(entry) or math.inf,
                entry["dataObject"]["regardsDataType"] == DataType.RAWDATA,
            ),
        )
        kept = {file_tree.path_of_object(entry["dataObject"]) for entry in contents}
        files = [file for file in self.files if file.label in kept]
        part = replace(self, aip=file_tree.with_contents(self.aip, contents), files=files)
        omitted = self.file_count - part.file_count, self.size - part.size
        return json.dumps(part.to_json() | {"omitted": omitted})

    @property
    def number(self) -> tuple[str, int]:
        """Returns the UUID of the provider id, and the version number."""
        return self.urn.rsplit(":", 2)[1], self.version

    @property
    def storages(self) -> list[str]:
        return list(dict.fromkeys([storage for storage, _ in self.all_places()]))

    def is_a_revision_of(self, other: "Record") -> bool:
        """Returns True if both records are of the same stored version, at any revisions.

        The version number cannot tell, because another record may have been given the same one.
        """
        is_same_deposit = (self.request_id, self.stored_at) == (other.request_id, other.stored_at)
        return self.places == other.places or is_same_deposit

    def with_the_aip_of(self, stored: "Record") -> "Record":
        """Completes the record inside a deletion, with the AIP of one that lies in a storage.

        That one may be from before the last edits, so they are made again.
        """
        return replace(self, aip=self.edits.applied_to(stored.aip))

    def all_places(self) -> list[Place]:
        """Returns the places of the files' copies, and then those of the record.

        Removals follow this order. While a record is left, an interrupted removal can be resumed.
        """
        return [*(copy for file in self.files for copy in file.copies), *self.places]

    def to_bytes(self) -> bytes:
        return seal.sealed(self.to_json())

    def to_json(self) -> Json:
        request = {"id": self.request_id, "digest": self.request_digest, "metadata": self.metadata}
        return {
            "revision": self.revision,
            "storedAt": clock.iso(self.stored_at),
            "request": request,
            "files": long_lists.compact(map(StoredFile.to_json, self.files)),
            "records": _written(self.places),
            "replaces": self.replaces,
            **({"revisedAt": clock.iso(self.revised_at)} if self.revised_at else {}),
            **({"undeletedAt": clock.iso(self.undeleted_at)} if self.undeleted_at else {}),
            **({"placement": self.placed._asdict()} if self.placed else {}),
            **({"edits": self.edits.to_json()} if self.edits else {}),
            **({"editedAt": clock.iso(self.edited_at)} if self.edited_at else {}),
            **({"hold": self.hold.to_json()} if self.hold else {}),
            "aip": self.aip,
        }

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Parses a record from the catalogue. Unlike `from_storage`, it does not validate it."""
        return cls.from_json(long_lists.loads(data))

    @classmethod
    def from_storage(cls, data: bytes) -> Self:
        """Parses and validates a record from a storage. Raises ValueError if it is damaged."""
        with _as_value_errors():
            record = cls.from_json(seal.opened(data))
            for _, part in file_tree.in_parts(record.aip):
                AIP.from_json(part)
            Metadata.from_json(record.metadata)
            parts = urn.parse(record.urn)
            if parts != (urn.uuid_of(record.provider_id), record.version) or any(
                geometry.faults(record.aip)
            ):
                raise ValueError("its URN or its geometry is damaged")
        return record

    @classmethod
    def from_json(cls, document: Json) -> Self:
        request, placed = document["request"], document.get("placement")
        return cls(
            document["aip"],
            clock.parse_date(document["storedAt"]),
            request["id"],
            request["digest"],
            request["metadata"],
            list(map(StoredFile.from_json, document["files"])),
            _read(document["records"]),
            document.get("replaces", ()),
            document.get("revision", 1),
            document.get("omitted", (0, 0)),
            _moment(document.get("revisedAt")),
            _moment(document.get("undeletedAt")),
            Placement(placed["chain"], placed["collection"]) if placed else None,
            Edits.from_json(document["edits"]) if "edits" in document else NO_EDITS,
            _moment(document.get("editedAt")),
            Hold.from_json(document["hold"]) if "hold" in document else None,
        )


def copies_in(data: bytes) -> tuple[list[StoredFile], list[Place]]:
    """Returns the files of a record from the catalogue, and the places of the record itself.

    This is quicker than `Record.from_bytes`, because it does not parse the AIP, which comes last.
    """
    try:
        start = long_lists.loads(data.partition(b',"aip":')[0] + b"}")
        return list(map(StoredFile.from_json, start["files"])), _read(start["records"])
    except (ValueError, KeyError):  # A client's metadata may also have a member named "aip".
        return (record := Record.from_bytes(data)).files, record.places


class DeletionTerms(NamedTuple):
    keep: float  # The files are kept for this many seconds.
    actor: str
    reason: str | None = None
    # The files are removed only on evidence that this version is intact.
    replaced_by: int | None = None
    is_an_expiry: bool = False


@dataclass(frozen=True)
class Deletion:
    """The record of a deleted version. Format 1 kept only the version's number and the time."""

    provider_id: str
    version: int
    deleted_at: float = 0
    replaced_by: int | None = None
    record: Record | None = None  # Its AIP keeps only the ids and the version number.
    # The files stay until this time, so that the version can be undeleted.
    kept_until: float | None = None
    actor: str | None = None
    reason: str | None = None
    # If retention has deleted the version, this is the time that it covered, which is no gap.
    expired: observed.Period | None = None
    release_date: str | None = None  # The product's next version inherits this.

    @classmethod
    def of(cls, record: Record, now: float, terms: DeletionTerms) -> Self:
        names = {key: record.aip[key] for key in ("id", "sipId", "providerId", "version")}
        covered = None
        if terms.is_an_expiry:
            covered = observed.period_of(record.aip) or (record.stored_at, record.stored_at)
        return cls(
            record.provider_id,
            record.version,
            now,
            terms.replaced_by,
            replace(record, aip=names),
            now + terms.keep if terms.keep else None,
            terms.actor,
            terms.reason,
            covered,
            release_date_of(record.aip),
        )

    def came_before(self, record: Record) -> bool:
        """Returns True if this deletion does not apply to `record`, because the record is newer.

        Either the version has been undeleted, or another was stored later under the same number.
        """
        if self.record and record.is_a_revision_of(self.record):
            return record.revision > self.record.revision
        return 0 < self.deleted_at < record.stored_at

    @property
    def key(self) -> str:
        in_format = layout.FORMAT if self.record else 1
        return layout.deletion_key(urn.uuid_of(self.provider_id), self.version, in_format)

    def to_bytes(self) -> bytes:
        return seal.sealed(
            {
                "providerId": self.provider_id,
                "version": self.version,
                "deletedAt": clock.iso(self.deleted_at),
                "replacedBy": self.replaced_by,
                "keptUntil": clock.iso_or_none(self.kept_until),
                "actor": self.actor,
                "reason": self.reason,
                "expired": self.expired
                and [clock.iso(end, "microseconds") for end in self.expired],
                "releaseDate": self.release_date,
                "record": self.record and self.record.to_json(),
            }
        )

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Parses the record of a deletion. Raises ValueError if it is damaged."""
        with _as_value_errors():
            document = seal.opened(data)
            start, end = map(_moment, document.get("expired") or (None, None))
            return cls(
                str(document["providerId"]),
                int(document["version"]),
                clock.parse_date(document["deletedAt"]) if "deletedAt" in document else 0,
                document.get("replacedBy"),
                Record.from_json(document["record"]) if document.get("record") else None,
                _moment(document.get("keptUntil")),
                document.get("actor"),
                document.get("reason"),
                None if start is None or end is None else (start, end),
                document.get("releaseDate"),
            )


@contextmanager
def _as_value_errors() -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"a member is missing or wrong: {error}") from None


def _moment(date: str | None) -> float | None:
    return None if date is None else clock.parse_date(date)


def _written(places: list[Place]) -> list[Json]:
    return [{"storage": storage, "path": percent_encoded(key)} for storage, key in places]


def _read(places: list[Json]) -> list[Place]:
    found = [Place(intern(place["storage"]), percent_decoded(place["path"])) for place in places]
    keys = "/".join(["", *[key for _, key in found], ""])
    if not found or "//" in keys or "/../" in keys:
        raise ValueError("a path is missing, or leads out of its storage")
    return found
