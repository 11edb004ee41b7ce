"""Archived files over HTTP: always as attachments, so that none ever runs as a page."""

import re
from collections.abc import Iterator
from functools import partial
from io import BytesIO
from itertools import chain
from urllib.parse import quote

from starlette.requests import Request
from starlette.responses import Response, StreamingResponse

from dataprovider import calls
from dataprovider.archive import copies, restore
from dataprovider.archive.record import Record, StoredFile
from dataprovider.archive.refusal import Refusal
from dataprovider.batches import Stop
from dataprovider.content import images, mime
from dataprovider.errors import BadInput, NotFound, Problem, Unavailable
from dataprovider.formats.text import MIB
from dataprovider.names import first_few
from dataprovider.oais import file_tree
from dataprovider.service.site import Site
from dataprovider.web.access import IS_HEAD

_CHECKED_FIRST = 16 * MIB  # up to this size, a damaged copy is passed over for a good one
_PREVIEWS = ("QUICKLOOK_SD", "THUMBNAIL", "QUICKLOOK_MD", "QUICKLOOK_HD")


def as_attachment(name: str) -> dict[str, str]:
    plain = re.sub(r"[^A-Za-z0-9._-]", "_", name)
    return {
        "Content-Disposition": f"attachment; filename=\"{plain}\"; filename*=UTF-8''{quote(name)}"
    }


def find_file(record: Record, path: str, checksum: str | None) -> StoredFile:
    """By its path in the product, or else by its bare name."""
    fitting = [file for file in record.files if checksum in (None, file.checksum)]
    by_path = (file for file in fitting if file.label == path)
    if file := next(by_path, None):
        return file
    if namesakes := [it for it in fitting if it.filename == path]:
        if len({it.checksum for it in namesakes}) > 1:
            paths = first_few([it.label for it in namesakes])
            raise BadInput(f'Several files are named "{path}". Give the path of one: {paths}.')
        return namesakes[0]
    raise NotFound(f'{record.urn} has no stored file "{path}".')


def of_file(site: Site, file: StoredFile, request: Request) -> Response:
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
    content = iter(()) if request.scope.get(IS_HEAD) else _content(site, file, wanted)
    return StreamingResponse(content, 206 if part else 200, headers, mime.UNKNOWN)


def _range(header: str, size: int) -> range | None:
    """None for the whole file, which is also the answer to several ranges."""
    found = re.fullmatch(r"bytes=([0-9]{0,19})-([0-9]{0,19})", header.strip())
    if not found or not any(found.groups()):
        return None
    first, last = found.groups()
    if not first:
        return range(max(size - int(last), 0), size)
    return range(int(first), min(int(last) + 1, size) if last else size)


def _content(site: Site, file: StoredFile, wanted: range) -> Iterator[bytes]:
    storages = site.storages.readable()
    if file.size <= _CHECKED_FIRST:
        return iter([_whole(site, file).getvalue()[wanted.start : wanted.stop]])
    reasons = []
    for place in file.copies:
        try:
            content = copies.read(storages, place, Stop(), wanted.start)
            content = chain([next(content, b"")], content)
        except Refusal as refusal:
            reasons.append(str(refusal))
            continue
        if len(wanted) == file.size:
            return _one_behind(copies.verified(file, content))
        return _first(len(wanted), content)
    raise Unavailable(str(copies.no_intact_copy(file, reasons)))


def _whole(site: Site, file: StoredFile) -> BytesIO:
    try:
        restore.write_to(content := BytesIO(), site.storages.readable(), file, Stop())
    except Problem as problem:
        raise Unavailable(str(problem)) from None
    content.seek(0)
    return content


def _one_behind(content: Iterator[bytes]) -> Iterator[bytes]:
    """Holds the last chunk until the checksum is known, so a damaged file never arrives whole."""
    held = b""
    for chunk in content:
        yield held
        held = chunk
    yield held


def _first(count: int, content: Iterator[bytes]) -> Iterator[bytes]:
    for chunk in content:
        yield chunk[:count]
        if (count := count - len(chunk)) <= 0:
            return


def preview_of(record: Record) -> StoredFile | None:
    objects = (entry["dataObject"] for entry in file_tree.contents_of(record.aip))
    by_type = {it["regardsDataType"]: file_tree.path_of_object(it) for it in objects}
    by_name = {file.label: file for file in record.files if file.size <= _CHECKED_FIRST}
    return next(filter(None, (by_name.get(by_type.get(it, "")) for it in _PREVIEWS)), None)


def thumbnail(site: Site, record: Record) -> Response:
    """Encoded afresh, so that what the browser shows inline is never the sender's own bytes."""
    if (file := preview_of(record)) is None:
        raise NotFound(f"{record.urn} has no preview.")
    job = partial(_small_png, file)
    return Response(site.workers.run(job, "thumbnail", None, Stop()), media_type="image/png")


def _small_png(file: StoredFile, site: Site, stop: Stop) -> bytes:
    try:
        stored = _whole(site, file)
        with calls.watched("Pillow", file.label):
            (image := images.decoded(stored)).thumbnail((512, 512))
            images.in_eight_bits(image).save(content := BytesIO(), "PNG")
    except (Problem, calls.Condemned) as problem:
        raise NotFound(str(problem)) from None
    return content.getvalue()
