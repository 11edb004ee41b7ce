"""The OAIS content information, which describes one file of a package and its format."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, model_validator

from dataprovider.content import checksums
from dataprovider.formats.faults import not_one_of
from dataprovider.formats.json import Json
from dataprovider.formats.text import DEEPEST
from dataprovider.names import LONGEST_ID, as_text, file_url, is_inner_path, last_part
from dataprovider.oais.metadata import StorePath, as_prefix
from dataprovider.oais.part import ByteCount, Number, Part, Text
from dataprovider.oais.vocabulary import AnyCaseDataType


def _algorithm(name: str) -> str:
    if checksums.algorithm_named(name) is None:
        raise ValueError(not_one_of(name, checksums.ALGORITHMS, "a known algorithm"))
    return name


def _filename(name: str) -> str:
    if "/" in name or "\0" in name or name in (".", ".."):
        raise ValueError("must be the name of a file, with no folder in it.")
    return name


def _path(path: str) -> str:
    if not is_inner_path(path):
        raise ValueError('must stay inside the product: no leading "/", and no "." or ".." in it.')
    if len(path.encode(errors="replace")) > LONGEST_ID or path.count("/") >= DEEPEST:
        raise ValueError(f"must have at most {LONGEST_ID:,} bytes and {DEEPEST} levels.")
    return path


InnerPath = Annotated[str, AfterValidator(_path)]
Algorithm = Annotated[str, AfterValidator(_algorithm)]


class Location(Part):
    """Where a file is. With `storage`, it is only recorded. Without, the file is copied."""

    url: Text
    storage: str | None = None
    store_path: StorePath | None = None


class DataObject(Part):
    regards_data_type: AnyCaseDataType
    filename: Annotated[Text, AfterValidator(_filename)]
    path: InnerPath | None = None  # This is the file's path inside its product.
    checksum: Text
    algorithm: Algorithm | None = None
    file_size: ByteCount | None = None
    locations: list[Location] | None = None
    # `urls` and `reference` together are the older form of `locations`.
    urls: list[Text] | None = None
    reference: bool | None = None

    @model_validator(mode="after")
    def _is_somewhere(self) -> Self:
        if not self.locations and not self.urls:
            raise ValueError("needs at least one of `locations`.")
        if self.path and last_part(self.path) != self.filename:
            raise ValueError("`filename` must be the last part of `path`.")
        return self


class Syntax(Part):
    mime_type: Text
    name: str | None = None
    description: str | None = None
    width: Number | None = None
    height: Number | None = None
    grid: Any = None  # This member is our own. `Observation.grid` says what it holds.


class Semantic(Part):
    description: str | None = None


class EnvironmentDescription(Part):
    software_environment: Json | None = None
    hardware_environment: Json | None = None


class RepresentationInformation(Part):
    syntax: Syntax
    semantic: Semantic | None = None
    environment_description: EnvironmentDescription | None = None


class ContentInformation(Part):
    data_object: DataObject
    representation_information: RepresentationInformation


def content_information(
    path: str,
    data_type: str,
    checksum: str,
    size: int,
    mime_type: str,
    dimensions: tuple[int, int] | None,
    path_in_product: str | None = None,
    source_url: str | None = None,
) -> Json:
    """Returns the entry of `contentInformations` for a local file."""
    syntax: Json = {"mimeType": mime_type}
    if dimensions:
        syntax["width"], syntax["height"] = dimensions
    data_object = {
        "regardsDataType": data_type,
        "filename": as_text(last_part(path)),
        "locations": [{"url": file_url(path)}],
        "checksum": checksum,
        "algorithm": checksums.algorithm_of(checksum),
        "fileSize": size,
    }
    if path_in_product:
        data_object["path"] = as_text(path_in_product)
    if source_url:
        data_object["sourceUrl"] = source_url
    return {"dataObject": data_object, "representationInformation": {"syntax": syntax}}


def own_folder(data_object: Json) -> str | None:
    """Returns the store path that a file to copy asks for, as a prefix, or None if it has none.

    Such a path overrides the store paths that the request gives for its storages.
    """
    for location in data_object.get("locations") or ():
        if location.get("storePath") and not location.get("storage"):
            return as_prefix(location["storePath"])
    return None


def locations_of(data_object: Json) -> list[Json]:
    """Returns the locations of a valid data object, converting the older `urls` and `reference`."""
    if locations := data_object.get("locations"):
        return list(locations)
    if not data_object.get("reference"):
        return [{"url": url} for url in data_object["urls"]]
    return [
        {"storage": "web" if url.startswith("http") else "reference", "url": url}
        for url in data_object["urls"]
    ]
