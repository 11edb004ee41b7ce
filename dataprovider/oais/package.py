"""Information packages: the SIP that is submitted, and the AIP that is kept."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field

from dataprovider.content import checksums, images, mime
from dataprovider.formats import json, long_lists
from dataprovider.formats.faults import any_case
from dataprovider.formats.json import Json
from dataprovider.names import LONGEST_ID
from dataprovider.oais import file_tree
from dataprovider.oais.content import Algorithm, ContentInformation, content_information
from dataprovider.oais.part import Part, Text, plain
from dataprovider.oais.preservation import Entries, Event, PreservationDescription, Section
from dataprovider.oais.vocabulary import AnyCaseIpType, DataType, IpType


def _provider_id(text: str) -> str:
    if not text.strip():
        raise ValueError("must not be empty.")
    if len(text.encode()) > LONGEST_ID:
        raise ValueError(f"must have at most {LONGEST_ID} bytes.")
    return text


class Properties(Part):
    content_informations: Entries[ContentInformation] = Field(default_factory=list)
    pdi: Section[PreservationDescription] = Field(default_factory=PreservationDescription)
    descriptive_information: Section[Json] = Field(default_factory=dict)
    misc_information: Section[Json] = Field(default_factory=dict)


class Reference(Part):
    """The location and checksum of a JSON file that holds a SIP."""

    url: Text
    checksum: Text
    algorithm: Algorithm


class InformationPackage(Part):
    """A GeoJSON feature. `oais.geometry` checks its `geometry` and `bbox`."""

    type: Annotated[Literal["Feature"], any_case(["Feature"], "a feature type")] | None = None
    id: Annotated[str, AfterValidator(_provider_id)]
    ip_type: AnyCaseIpType
    geometry: Any = None
    bbox: Any = None
    crs: Any = None
    history: Entries[Event] = Field(default_factory=list)
    properties: Section[Properties] = Field(default_factory=Properties)

    @classmethod
    def from_json(cls, document: object) -> Self:
        package = super().from_json(document)
        # `to_json` needs the original document, to write a section that was null as null again. It
        # is put straight into `__dict__`, because a private attribute would slow down pydantic.
        package.__dict__["_source"] = document
        return package

    def to_json(self) -> Json:
        return plain(self, self.__dict__.get("_source"))

    def describe(self, values: Json | None = None, /, **named: Any) -> Self:
        """Adds descriptive information. Dates are written in ISO 8601."""
        self.properties.descriptive_information.update(values or {}, **named)
        return self

    def tag(self, *tags: str) -> Self:
        """Adds the tags that the package does not have yet."""
        context = self.properties.pdi.context_information
        context.tags = list(dict.fromkeys([*context.tags, *tags]))
        return self


class SIP(InformationPackage):
    """A submission information package. Its `id` is the provider id."""

    ref: Reference | None = None

    @classmethod
    def new(cls, provider_id: str, ip_type: IpType = IpType.DATA) -> Self:
        """Returns a SIP that has no files yet."""
        empty: Json = {"contentInformations": [], "pdi": {}}
        return cls.from_json(
            {"type": "Feature", "id": provider_id, "ipType": ip_type, "properties": empty}
        )

    def add_file(
        self, path: Path, data_type: DataType = DataType.RAWDATA, mime_type: str | None = None
    ) -> Self:
        """Adds a local file to the SIP, reading it for its checksum, MIME type and dimensions."""
        location = os.path.abspath(path)
        # Use the same algorithm as the SIP's first file, if it is one that chains use.
        first = [file.data_object.algorithm for file in self.properties.content_informations[:1]]
        algorithm = next((name for name in checksums.OF_CHAINS if name in first), "MD5")
        checksum = checksums.checksum_of(checksums.file_chunks(location), algorithm)
        with path.open("rb", buffering=0) as stream:
            mime_type = mime_type or mime.detect(stream.fileno())
        is_image = images.may_be_image(mime_type, data_type)
        dimensions = images.dimensions(lambda: path.open("rb")) if is_image else None
        size = path.stat().st_size
        entry = content_information(location, data_type, checksum, size, mime_type, dimensions)
        self.properties.content_informations.append(ContentInformation.from_json(entry))
        return self


class AIP(InformationPackage):
    """An archival information package. Its `id` is its URN."""

    provider_id: str
    sip_id: str
    version: int


def as_checked_json(package: InformationPackage) -> Json:
    """Returns the JSON of a package that a plugin may have changed, as it would be read back.

    The package is written out and parsed again, so the result holds only JSON values. Raises
    BadInput if it is beyond the limits on size or depth.
    """
    document = package.to_json()
    if len(contents := file_tree.contents_of(document)) >= long_lists.LONG:
        document = file_tree.with_contents(document, long_lists.compact(contents))
    checked: Json = long_lists.parse(json.dumps(document), f"the {type(package).__name__}")
    return checked
