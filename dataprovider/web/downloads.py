"""Serves archived files over HTTP: one file, a zip of a version, or a thumbnail.

A stored file is always sent as an attachment, so that a browser never runs it as a page.
"""

import re
from collections.abc import Iterator
from functools import partial
from io import BytesIO
from urllib.parse import quote

from starlette.requests import Request
from starlette.responses import Response, StreamingResponse

from dataprovider import calls, events
from dataprovider.archive import collections
from dataprovider.archive.export import get
from dataprovider.archive.export.arrangement import arranged
from dataprovider.archive.export.download import IN_MEMORY, Download
from dataprovider.archive.record import Record, StoredFile
from dataprovider.batches import Stop
from dataprovider.content import images, mime
from dataprovider.errors import BadInput, NotFound, Problem
from dataprovider.names import as_text, first_few
from dataprovider.oais import file_tree, previews
from dataprovider.service.callers import Caller
from dataprovider.service.site import Site
from dataprovider.web.access import IS_HEAD, address_of, caller_of


def as_attachment(name: str) -> dict[str, str]:
    """Returns the header that makes a browser save the response under this name."""
    plain = re.sub(r"[^A-Za-z0-9._-]", "_", name)
    return {
        "Content-Disposition": f"attachment; filename=\"{plain}\"; filename*=UTF-8''{quote(name)}"
    }


def find_file(record: Record, path: str, checksum: str | None) -> StoredFile:
    """Returns the file with this path in the product, or else with this bare name.

    If `checksum` is given, only files that have it count. Raises NotFound if no file fits, and
    BadInput if files with different content share the name.
    """
    fitting = [file for file in record.files if checksum in (None, file.checksum)]
    by_path = (file for file in fitting if file.label == path)
    if file := next(by_path, None):
        return file
    if namesakes := [file for file in fitting if file.filename == path]:
        if len({namesake.checksum for namesake in namesakes}) > 1:
            paths = first_few([namesake.label for namesake in namesakes])
            raise BadInput(f'Several files are named "{path}". Give the path of one: {paths}.')
        return namesakes[0]
    raise NotFound(f'{record.urn} has no stored file "{path}".')


def of_file(site: Site, record: Record, file: StoredFile, request: Request) -> Response:
    """Returns a response that streams one stored file, or the range of it that is asked for."""
    asked = request.headers
    headers = as_attachment(file.filename) | {"Accept-Ranges": "bytes"}
    headers["ETag"] = f'"{file.checksum}"'
    is_current = asked.get("if-range", headers["ETag"]) == headers["ETag"]
    part = _range(asked.get("range", "") if is_current else "", file.size)
    if part is not None:
        if not part:
            return Response(status_code=416, headers={"Content-Range": f"bytes */{file.size}"})
        headers["Content-Range"] = f"bytes {part.start}-{part.stop - 1}/{file.size}"
    wanted = part or range(file.size)
    headers["Content-Length"] = str(len(wanted))
    content = (
        iter(())
        if request.scope.get(IS_HEAD)
        else Download(site.ownership, record).content(file, wanted)
    )
    # A client that reads a file piece by piece counts once, when it reads the start.
    _count(site, record, file.label, request, int(wanted.start == 0), len(wanted))
    return StreamingResponse(content, 206 if part else 200, headers, mime.UNKNOWN)


def of_product(site: Site, record: Record, request: Request) -> Response:
    """Returns a response that streams all the stored files of a version as a zip.

    The response declares its length. If the zip is cut off at a damaged file, the client can
    therefore tell that it is incomplete.
    """
    from zipstream import ZipStream

    serving, (files, empty_folders) = (
        Download(site.ownership, record),
        arranged(record, site.config),
    )
    if not (files or empty_folders):
        raise NotFound(f"{record.urn} has no stored file.")

    def content_of(file: StoredFile) -> Iterator[bytes]:
        yield from serving.content(file, range(file.size))

    is_head, archive = request.scope.get(IS_HEAD), ZipStream(sized=True)
    for number, (file, path) in enumerate(files):
        # Open the first file, and any file that is known to have no intact copy, before the
        # response starts. Until then, a failure can still be answered with its reason.
        opens_early = not is_head and (number == 0 or serving.is_known_as_lost(file))
        content = serving.content(file, range(file.size)) if opens_early else content_of(file)
        archive.add(content, _in_a_zip(path), size=file.size)
    for path in empty_folders:
        archive.mkdir(_in_a_zip(path))
    headers = as_attachment(f"{record.provider_id.replace('/', '_')}-V{record.version}.zip") | {
        "Content-Length": str(len(archive))
    }
    _count(site, record, "the zip", request, 1, len(archive))
    return StreamingResponse(iter(() if is_head else archive), 200, headers, "application/zip")


def _in_a_zip(path: str) -> str:
    """Returns an entry's name. On Windows, a backslash in it would separate folders."""
    return as_text(path).replace("\\", "%5C")


def _count(site: Site, record: Record, what: str, request: Request, count: int, size: int) -> None:
    if not request.scope.get(IS_HEAD):
        request.app.state.downloads.add(collections.of(site.config, record), count, size)
        log(site, record, what, request, size)


def log(site: Site, record: Record, what: str, request: Request, size: int | None = None) -> None:
    events.info(
        "download",
        f"{record.provider_id} V{record.version}: {what}",
        collection=collections.of(site.config, record),
        actor=caller_of(request).name,
        address=address_of(request),
        bytes=size,
    )


def _range(header: str, size: int) -> range | None:
    """Returns the bytes that a Range header asks for, or None to send the whole file.

    A header that is malformed, or has several ranges, gives None too. An empty range means that the
    request cannot be satisfied.
    """
    found = re.fullmatch(r"bytes=([0-9]{0,19})-([0-9]{0,19})", header.strip())
    if not found or not any(found.groups()):
        return None
    first, last = found.groups()
    if not first:
        return range(max(size - int(last), 0), size)
    return range(int(first), min(int(last) + 1, size) if last else size)


def preview_of(record: Record) -> StoredFile | None:
    """Returns the version's quicklook or thumbnail, or None if it has none that is small enough."""
    contents = sorted(
        filter(previews.rank_of, file_tree.contents_of(record.aip)),
        key=lambda entry: previews.rank_of(entry) or 0,
    )
    by_name = {file.label: file for file in record.files if file.size <= IN_MEMORY}
    paths = (file_tree.path_of_object(entry["dataObject"]) for entry in contents)
    return next(filter(None, map(by_name.get, paths)), None)


def thumbnail(site: Site, caller: Caller, record: Record) -> Response:
    """Returns a small PNG of the version's preview, which a worker process makes.

    The image is encoded afresh, so that a browser never shows the sender's own bytes inline.
    """
    if (file := preview_of(record)) is None:
        raise NotFound(f"{record.urn} has no preview.")
    try:
        image = site.workers.run(partial(_small_png, file), "thumbnail", None, Stop())
    except NotFound:
        if caller.is_staff:
            raise
        # The reason may name storages.
        raise NotFound(f"The preview of {record.urn} cannot be shown.") from None
    return Response(image, media_type="image/png")


def _small_png(file: StoredFile, site: Site, stop: Stop) -> bytes:
    try:
        get.write_to(stored := BytesIO(), site.storages.readable(), file, stop)
        stored.seek(0)
        with calls.watched("Pillow", file.label):
            (image := images.decoded(stored)).thumbnail((512, 512))
            images.in_eight_bits(image).save(content := BytesIO(), "PNG")
    except (Problem, calls.Condemned) as problem:
        raise NotFound(str(problem)) from None
    return content.getvalue()
