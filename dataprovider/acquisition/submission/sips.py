"""Builds a product's SIP: first the list of its files, then whatever the chain's plugins add.

A SIP for an external ingest is also checked against the limits of REGARDS. If one request breaks
them, REGARDS may drop the whole batch that it came in, and answer none of its requests.
"""

import re
import shutil
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from pydantic import ValidationError

from dataprovider import clock
from dataprovider.acquisition.products import contents
from dataprovider.acquisition.products.product import TrackedProduct, WithFiles
from dataprovider.acquisition.submission import large_sips
from dataprovider.acquisition.submission.backlog import Backlog
from dataprovider.batches import Stop
from dataprovider.config.chain import Chain
from dataprovider.config.settings import Config
from dataprovider.content.checksums import algorithm_named
from dataprovider.errors import Problem
from dataprovider.formats import faults, json, long_lists
from dataprovider.formats.json import Json, LongList
from dataprovider.names import as_text
from dataprovider.oais import file_tree, observed
from dataprovider.oais.content import content_information
from dataprovider.oais.package import SIP, as_checked_json
from dataprovider.oais.preservation import with_all_sections
from dataprovider.plugins import arguments
from dataprovider.plugins.step import Step

_EMPTY_PDI = with_all_sections(None)

# These three describe the limits of REGARDS.
_LONGEST_ID = 128
_URL = re.compile(r"[A-Za-z1-9]+:/[\w+&@#/%'?=~|!:,.;-]*[\w+&@#/%'=~|-]", re.ASCII)
_NUL = re.compile(rb"(?<!\\)(?:\\\\)*\\u0000")


def generate(
    batch: list[WithFiles], backlog: Backlog, name: str, stop: Stop
) -> list[bytes | Problem]:
    """Returns, for each product in order, its SIP or the Problem that prevented it."""
    config, chain, sips = backlog.config, backlog.config.chain(name), list[bytes | Problem]()
    for product, members in batch:
        stop.check()
        try:
            found = backlog.contents_of(product, members)
            view = backlog.view_of(product, found) if chain.sip else None
            sip = described(product, found, chain, view)
            sips.append(finished(config, product.name, sip, chain))
        except Problem as problem:
            sips.append(problem)
    return sips


def described(
    product: TrackedProduct, found: contents.Contents, chain: Chain, view: arguments.Product | None
) -> Json:
    """Returns the SIP that lists the product's files, as the chain's SIP plugins leave it."""
    if chain.remote_paths and not product.is_redescribed:
        _bring_into_the_spool(found)
    sip = _listing_the_files(product.name, found)
    if not (view and chain.sip):
        return sip
    # The sources of a redescribed product may be long gone, but plugins must still find a file at
    # each `path`. The archived copies are written to this folder on demand.
    copies = Path(view._work_dir, ".archived") if product.is_redescribed else None
    if copies:
        for file in found.files:
            file._copies = copies
    try:
        return _through_plugins(sip, chain, view)
    finally:
        if copies:
            shutil.rmtree(copies, ignore_errors=True)


def finished(config: Config, product: str, sip: Json, chain: Chain) -> bytes:
    """Returns the bytes to send: the SIP, or a reference to it if it is too large for a message."""
    if chain.reference and (listed := file_tree.contents_of(sip)):
        referenced = (_as_reference(entry, chain.reference) for entry in listed)
        sip = file_tree.with_contents(sip, long_lists.compact(referenced))
    if not config.ingest.embedded:
        require_within(sip)
    if len(body := json.dumps(sip)) > large_sips.LARGEST_INLINE:
        return large_sips.by_reference(config, product, sip, body)
    return body


def _bring_into_the_spool(found: contents.Contents) -> None:
    """Downloads again any file that has left the spool, with an earlier version or to make room."""
    for file in found.files:
        try:
            file._local()
        except OSError as error:
            raise Problem(f"{file.name} cannot be fetched again: {error.strerror}") from None


def _as_reference(entry: Json, storage: str) -> Json:
    """Marks a file as already held in `storage`, so that the ingest does not copy it."""
    for location in json.items(entry, "dataObject", "locations"):
        if not location.get("storage"):
            url = entry["dataObject"].get("sourceUrl", location["url"])
            location.update(storage=storage, url=url)
    return entry


def _listing_the_files(name: str, found: contents.Contents) -> Json:
    has_path = _with_a_path(found) if found.folders else ()
    listed = long_lists.compact(
        content_information(
            file.location,
            file.data_type,
            file.checksum,
            file.size,
            file.mime_type,
            file._dimensions,
            file.path_in_product if file.path_in_product.partition("/")[0] in has_path else None,
            file._origin.source.source_url(file._origin.location) if file._origin else None,
        )
        for file in found.files
    )
    properties = {"contentInformations": listed, "pdi": _EMPTY_PDI, "descriptiveInformation": {}}
    if found.folders:
        properties |= _of_folders(found)
    return {
        "type": "Feature",
        "id": name,
        "ipType": "DATA",
        "geometry": None,
        "properties": properties,
    }


def _with_a_path(found: contents.Contents) -> set[str]:
    """Returns the top-level names whose files are given a `path` in the SIP.

    Loose files that share a name are left out, as their paths would collide. Raises Problem if a
    folder shares its name with another part of the product.
    """
    loose = [file for file in found.files if "/" not in file.path_in_product]
    names = Counter(part.name for part in (*found.folders, *loose))
    if twins := [folder.location for folder in found.folders if names[folder.name] > 1]:
        raise Problem(
            f"{twins[0]} has the same name as another part of the product, and their paths would "
            "be the same. Rename one, or have `product` give them different names"
        )
    return {name for name, count in names.items() if count == 1}


def _of_folders(found: contents.Contents) -> Json:
    """Returns the SIP properties that list the empty folders, and say how folders were checked."""
    properties: Json = {}
    if empty := [
        as_text(f"{folder.name}/{path}")
        for folder in found.folders
        for path in folder.empty_folders
    ]:
        properties["miscInformation"] = {"emptyFolders": empty}
    if history := [
        {"type": "VALIDATION", "comment": text, "date": clock.iso(at)} for at, text in found.checks
    ]:
        properties["pdi"] = _EMPTY_PDI | {"provenanceInformation": {"history": history}}
    return properties


def _through_plugins(document: Json, chain: Chain, view: arguments.Product) -> Json:
    """Applies the chain's SIP plugins.

    To save time and memory, the list of files is kept from the plugins if none of them needs it.
    """
    listed = file_tree.contents_of(document)
    if all(map(_ignores_the_file_list, chain.sip)):
        bare = _changed_by_plugins(file_tree.with_contents(document, []), chain, view)
        return file_tree.with_contents(bare, listed)
    if isinstance(listed, LongList) and all(map(_only_adds, chain.sip)):
        bare = _changed_by_plugins(file_tree.with_contents(document, []), chain, view)
        added = map(json.dumps, file_tree.contents_of(bare))
        return file_tree.with_contents(bare, LongList([*listed.lines, *added]))
    return _changed_by_plugins(document, chain, view)


def _changed_by_plugins(document: Json, chain: Chain, view: arguments.Product) -> Json:
    sip = SIP.from_json(document)
    for step in chain.sip:
        provisional = view._provisional_times
        sip = step.applied_to(sip, product=view, sip=sip)
        if provisional:
            _drop_if_overruled(provisional, sip)
        # The SIP is checked after each plugin, so that an error names the right one.
        with step.blamed():
            try:
                sip = SIP.from_json(document := as_checked_json(sip))
            except ValidationError as error:
                raise Problem(f"the SIP is not valid: {faults.summary(error)}") from None
    # A third-party plugin may write values in a form that parsing corrects.
    if not chain.sip[-1].is_built_in:
        document = sip.to_json()
    if not sip.ref:
        properties = document.setdefault("properties", {})
        properties["pdi"] = with_all_sections(properties.get("pdi"))
        if listed := file_tree.contents_of(document):
            properties["contentInformations"] = long_lists.compact(listed)
    return document


def _drop_if_overruled(provisional: Json, sip: SIP) -> None:
    """Takes provisional times out of the SIP, once a plugin has set a time of another form.

    A provisional start and end would otherwise hide the plugin's `datetime`.
    """
    values = sip.properties.descriptive_information
    if observed.times_in(values).keys() - provisional.keys():
        for key in [key for key, time in provisional.items() if values.get(key) == time]:
            del values[key]


def _only_adds(step: Step) -> bool:
    """Returns True for a built-in plugin that adds to the given SIP, rather than making its own."""
    return step.is_built_in and step.needs("sip")


def _ignores_the_file_list(step: Step) -> bool:
    """Returns True if the plugin leaves the SIP's list of files alone.

    The built-in plugins that add a file to the list, or correct its type, all use a native reader,
    and so are marked as risky.
    """
    return _only_adds(step) and not step.is_risky


def require_within(sip: json.Json) -> None:
    """Raises Problem if the SIP breaks one of the limits of REGARDS."""
    for fault in _faults(sip):
        raise Problem(f"REGARDS cannot hold it, so it is not sent: {fault}")


def _faults(sip: json.Json) -> Iterator[str]:
    if (length := len(sip["id"])) > _LONGEST_ID:
        yield (
            f"its provider id has {length} characters, and the limit is {_LONGEST_ID}. Give it a "
            "shorter name with `product`"
        )
    if _NUL.search(json.dumps(sip)):
        yield "a value of its SIP has the character NUL"
    objects = [entry["dataObject"] for entry in file_tree.contents_of(sip)]
    for target in (*objects, *([sip["ref"]] if sip.get("ref") else [])):
        if algorithm_named(algorithm := target.get("algorithm") or "MD5") != "MD5":
            yield (
                f"{target.get('filename', '`ref`')} has a {algorithm} checksum, "
                "and it takes only MD5"
            )
        for location in json.items(target, "locations"):
            if not _URL.fullmatch(location["url"]):
                yield (
                    f"{location['url']} is no URL to it. It takes only ASCII letters, digits and "
                    "-+&@#/%'=~_|, and ?!:,.; except at the end"
                )
