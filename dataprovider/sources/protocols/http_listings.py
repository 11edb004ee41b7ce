"""Parses the HTML pages in which web servers list a folder. It does no I/O.

Apache, nginx and their like agree on little but this: each entry is a link to a name in the
folder, a sub-folder's link ends in a slash, and some text follows with a time and a size.
"""

import re
from html.parser import HTMLParser
from urllib.parse import urljoin, urlsplit

from dataprovider.names import below, percent_decoded
from dataprovider.sources.source import Item, Sort

_TITLE_OF_A_LISTING = re.compile(r"index of|directory listing", re.IGNORECASE)
_START_OF_A_PAGE = re.compile(rb"\W*<(!doctype html|html|head|body|form|script|meta|!--)", re.I)
_PASSWORD_FIELD = re.compile(rb"""<input[^>]*\stype\s*=\s*["']?password""", re.IGNORECASE)


def is_a_page(start: bytes) -> bool:
    return _START_OF_A_PAGE.match(start) is not None


def is_a_login_page(content: bytes) -> bool:
    return _PASSWORD_FIELD.search(content) is not None


def items_of(content: bytes, url: str) -> list[Item]:
    """Returns the items that the page at a folder's URL lists.

    Listings round sizes and times, so a file is UNCHECKED, with the text of its row as its remark.
    Raises ValueError, with the reason, if the page is not a whole listing.
    """
    if is_a_login_page(content):
        raise ValueError("a login page came in place of its listing")
    page = _Page()
    page.feed(content.decode("utf-8", "surrogateescape"))
    page.close()
    if page.has_a_next_page:
        raise ValueError("its listing has several pages, and only the first can be read")
    items: dict[str, Item] = {}
    for link, row in page.rows:
        if inner := _path_in(url, link):
            name, sort = inner.rstrip("/"), Sort.FOLDER if inner.endswith("/") else Sort.UNCHECKED
            # An icon may link to the same file. The last link wins, since the row's text follows
            # it.
            items[name] = Item(name, sort, remark=" ".join("".join(row).split()))
    if not items and not _TITLE_OF_A_LISTING.search(page.heading):
        raise ValueError(
            "what came is not the listing of a folder in HTML. Open the URL in a browser: it may "
            "ask for a login, or show an index.html"
        )
    return list(items.values())


def _path_in(folder_url: str, link: str) -> str | None:
    """Returns the name that a link leads to, or None if that is not directly in the folder.

    The name of a sub-folder ends in a slash.
    """
    try:
        folder, target = urlsplit(folder_url), urlsplit(urljoin(folder_url, link))
    except ValueError:
        return None
    if target.query or target.hostname != folder.hostname:
        return None
    inner = below(percent_decoded(target.path), percent_decoded(folder.path))
    return inner if inner and inner.strip("/") and "/" not in inner.removesuffix("/") else None


class _Page(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        # Each row is a link, with the pieces of text that follow it.
        self.rows: list[tuple[str, list[str]]] = []
        self.heading = ""
        self.has_a_next_page = False
        self._is_in_a_heading = self._is_in_a_row = False

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        attributes = dict(attrs)
        self._is_in_a_heading |= tag in ("title", "h1", "h2")
        self.has_a_next_page |= attributes.get("rel") == "next"
        if tag == "a" and (link := attributes.get("href")):
            self.rows.append((link, []))
        if tag in ("a", "tr", "hr", "address"):
            self._is_in_a_row = False

    def handle_endtag(self, tag: str) -> None:
        self._is_in_a_heading &= tag not in ("title", "h1", "h2")
        if tag in ("a", "tr", "li", "pre"):
            self._is_in_a_row = tag == "a" and bool(self.rows)

    def handle_data(self, data: str) -> None:
        if self._is_in_a_heading:
            self.heading += data
        elif self._is_in_a_row:
            self.rows[-1][1].append(f" {data}")
