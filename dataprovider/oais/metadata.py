"""The metadata of a request: where, and under which rules, its SIP is to be archived."""

from functools import cached_property, lru_cache
from typing import Annotated

from pydantic import AfterValidator, Field

from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.names import LONGEST_NAME
from dataprovider.oais.part import ByteCount, DateText, Part, Text
from dataprovider.oais.preservation import Entries
from dataprovider.oais.vocabulary import AnyCaseDataType, AnyCaseVersioningMode

LONGEST_LABEL = 128
# These three members are our own: REGARDS does not define them. A request with the same content
# digest as the latest version makes no new version.
CONTENT_DIGEST = "contentDigest"
# `redescribe` sends this digest. The request then makes a new version unless both digests match.
DESCRIPTION_DIGEST = "descriptionDigest"
ACQUIRED = "acquiredProduct"  # `oais.acquired` describes this member.


def _store_path(path: str) -> str:
    if ".." in path.split("/") or "\0" in path:
        raise ValueError('must stay inside the storage: it cannot hold "..".')
    if path.count("/") > 50 or "lost+found" in path.split("/"):
        raise ValueError("must have at most 50 levels, and none named lost+found.")
    if any(len(part.encode(errors="replace")) > LONGEST_NAME for part in path.split("/")):
        raise ValueError(f"must have no level of over {LONGEST_NAME} bytes.")
    return path


Label = Annotated[str, Field(min_length=1, max_length=LONGEST_LABEL)]
StorePath = Annotated[str, Field(max_length=2048), AfterValidator(_store_path)]


def as_prefix(store_path: str) -> str:
    """Returns a store path as a prefix for keys: relative, and either empty or ending with `/`."""
    return "".join(f"{part}/" for part in store_path.split("/") if part not in ("", "."))


class SizeRange(Part):
    min: ByteCount | None = None
    max: ByteCount | None = None


class Target(Part):
    """A storage, and which files go to it."""

    plugin_business_id: Text
    store_path: StorePath | None = None
    target_types: Entries[AnyCaseDataType] = Field(default_factory=list)
    size: SizeRange | None = None

    def takes_type(self, data_type: str) -> bool:
        return not self.target_types or data_type in self.target_types

    def takes_size(self, size: int) -> bool:
        if self.size is None:
            return True
        return size >= (self.size.min or 0) and (self.size.max is None or size <= self.size.max)

    @cached_property
    def home(self) -> tuple[str, str]:
        """Returns the storage's name, and the prefix under which this target stores files."""
        return self.plugin_business_id, as_prefix(self.store_path or "")


class Metadata(Part):
    session_owner: Label
    session: Label
    ingest_chain: str | None = None
    versioning_mode: AnyCaseVersioningMode | None = None
    replace_errors: bool | None = None
    submission_date: DateText | None = None
    categories: Entries[Label] = Field(default_factory=list)
    category: Annotated[str, Field(max_length=LONGEST_LABEL)] | None = None
    model: Annotated[str, Field(max_length=LONGEST_LABEL)] | None = None
    storages: Entries[Target] = Field(default_factory=list)


def shared_metadata(document: Json) -> Metadata:
    """Returns the validated metadata, without the values that are specific to one product.

    The result is cached, and shared by all the requests with the same metadata. Do not change it.
    """
    return _validated(shared_part(document))


def shared_part(document: Json) -> bytes:
    """Returns the metadata as JSON text, with the members specific to one product set to null."""
    return json.dumps(document | dict.fromkeys((CONTENT_DIGEST, DESCRIPTION_DIGEST, ACQUIRED)))


@lru_cache(maxsize=8)
def _validated(text: bytes) -> Metadata:
    return Metadata.from_json(json.loads(text))
