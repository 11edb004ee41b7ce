import pytest

from dataprovider.sources.protocols import http_listings
from dataprovider.sources.source import Sort


def listed(page):
    items = http_listings.items_of(page, "https://host/pub/a%20b/")
    return [item.name + "/" * (item.sort == Sort.FOLDER) for item in items]


@pytest.mark.parametrize(
    ("link", "names"),
    [
        (b'href="x.nc"', ["x.nc"]),
        (b"HREF=./sub/", ["sub/"]),
        (b"href='/pub/a b/x&amp;y%23.nc'", ["x&y#.nc"]),
        (b'href="http://host/pub/a%20b/caf%e9"', ["caf\udce9"]),
        (b'href="../"', []),
        (b'href="?C=M;O=A"', []),
        (b'href="#top"', []),
        (b'href="sub/deeper.nc"', []),
        (b'href="..%2F..%2Fsecret"', []),
        (b'href="//other/pub/a%20b/x.nc"', []),
        (b'href="mailto:someone"', []),
        (b'href="http://["', []),
    ],
)
def test_only_links_into_the_folder_count(link, names):
    assert listed(b"<title>Index of /</title><a %b>shortened..</a>" % link) == names


def test_a_files_remark_is_the_rest_of_its_row():
    page = b"""<pre><a href="a"><img></a> <a href="a">a</a>  01-Jan-2026 10:00  12
        <a href="b">b</a>  02-Jan-2026 11:00  3K</pre><address>Server at 10:30</address>"""
    remarks = [item.remark for item in http_listings.items_of(page, "http://host/")]
    assert remarks == ["01-Jan-2026 10:00 12", "02-Jan-2026 11:00 3K"]


def test_a_listing_in_several_pages_is_refused():
    with pytest.raises(ValueError, match="several pages"):
        listed(b'<a href="x">x</a><a rel="next" href="?page=2">more</a>')
