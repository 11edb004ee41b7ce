"""The record that is stored with each AIP. `docs/archive.md` specifies it."""

from dataclasses import dataclass
from typing import Self

from dataprovider import clock
from dataprovider.archive.layout import FORMAT, Place
from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.names import last_part, percent_decoded, percent_encoded


@dataclass(slots=True)
class StoredFile:
    filename: str  # as in the AIP; the keys end with its exact bytes
    size: int
    algorithm: str
    checksum: str
    source: str  # the URL that it was copied from
    copies: list[Place]

    @property
    def exact_name(self) -> str:
        return last_part(self.copies[0].key)

    @property
    def identity(self) -> tuple[str, str, str]:
        return self.filename, self.algorithm, self.checksum


@dataclass(slots=True)
class Record:
    """An AIP, with all that `rebuild` needs."""

    aip: Json
    stored_at: float
    request_id: str
    request_digest: str
    metadata: Json
    files: list[StoredFile]
    places: list[Place]  # of this record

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
        return list(dict.fromkeys(filter(None, named)))

    def all_places(self) -> list[Place]:
        """The records first: without them, what is left of the files is no part of the archive."""
        return [*self.places, *(copy for file in self.files for copy in file.copies)]

    def to_bytes(self) -> bytes:
        files = [
            {
                "filename": file.filename,
                "size": file.size,
                "algorithm": file.algorithm,
                "checksum": file.checksum,
                "source": file.source,
                "copies": _written(file.copies),
            }
            for file in self.files
        ]
        request = {"id": self.request_id, "digest": self.request_digest, "metadata": self.metadata}
        return json.dumps(
            {
                "format": FORMAT,
                "storedAt": clock.iso(self.stored_at),
                "request": request,
                "files": files,
                "records": _written(self.places),
                "aip": self.aip,
            }
        )

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        document = json.loads(data)
        request = document["request"]
        files = [
            StoredFile(
                file["filename"],
                file["size"],
                file["algorithm"],
                file["checksum"],
                file["source"],
                _read(file["copies"]),
            )
            for file in document["files"]
        ]
        return cls(
            document["aip"],
            clock.parse_date(document["storedAt"]),
            request["id"],
            request["digest"],
            request["metadata"],
            files,
            _read(document["records"]),
        )


def _written(places: list[Place]) -> list[Json]:
    return [{"storage": storage, "path": percent_encoded(key)} for storage, key in places]


def _read(places: list[Json]) -> list[Place]:
    found = [Place(place["storage"], percent_decoded(place["path"])) for place in places]
    if not found or any({"", ".."} & set(place.key.split("/")) for place in found):
        raise ValueError("a path is missing, or leads out of its storage")
    return found
