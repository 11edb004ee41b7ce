"""Documents read the same in every Unicode encoding, and XML in the code page that it declares."""

import codecs

import pytest

from dataprovider.errors import BadInput
from dataprovider.formats import json, text, xml

UNICODE = [
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"),
    *("utf-32", "utf-32-le", "utf-32-be"),
]


@pytest.mark.parametrize("encoding", UNICODE)
def test_each_unicode_encoding_is_read_with_or_without_its_mark(encoding):
    assert text.decode("site: Sète\n".encode(encoding), "a") == "site: Sète\n"
    assert json.parse('{"site": "Sète"}'.encode(encoding), "a") == {"site": "Sète"}


@pytest.mark.parametrize("encoding", UNICODE)
@pytest.mark.parametrize("start", ["", "\n  "])
def test_xml_in_unicode_is_read_whichever_form_it_declares(encoding, start):
    for declared in ("UTF-8", "UTF-16", "utf-32"):
        document = f'{start}<?xml version="1.0" encoding="{declared}"?><a>Sète</a>'
        assert xml.parse(document.encode(encoding), "a") == "Sète"


@pytest.mark.parametrize(
    ("encoding", "word"),
    [("ISO-8859-1", "Sète"), ("windows-1252", "5 €"), ("Shift_JIS", "筑波"), ("GB18030", "北京")],
)
def test_xml_is_read_in_the_code_page_that_it_declares(encoding, word):
    document = f"\n<?xml version='1.0' encoding = '{encoding}'?><a>{word}</a>"
    assert xml.parse(document.encode(encoding), "a") == word


def test_a_byte_order_mark_counts_for_more_than_a_declaration():
    document = '<?xml version="1.0" encoding="ISO-8859-1"?><a>Sète</a>'
    assert xml.parse(codecs.BOM_UTF8 + document.encode(), "a") == "Sète"


@pytest.mark.parametrize("encoding", ["klingon", "hex"])
def test_an_unknown_encoding_is_named(encoding):
    with pytest.raises(BadInput, match=f"unknown encoding {encoding}"):
        xml.parse(f'<?xml version="1.0" encoding="{encoding}"?><a/>'.encode(), "a")
