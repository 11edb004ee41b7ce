"""What each revision of the database has stored still reads."""

import hashlib
import zlib

import pytest

from dataprovider.db import packing

SIP = b'{"type":"Feature","id":"a.nc","ipType":"DATA","geometry":null,"properties":{"pdi":{"contextInformation":{},"referenceInformation":{}}}}'
OF_REVISION_12 = "28b52ffd2087bd000038612e6e637d7d7d0400445e27509a88c89ce8806e9181"


@pytest.mark.parametrize("stored", [SIP, zlib.compress(SIP, 1), bytes.fromhex(OF_REVISION_12)])
def test_each_stored_form(stored):
    assert packing.unpacked(stored) == SIP


def test_the_text_that_stored_documents_refer_to_has_not_changed():
    assert hashlib.md5(packing._USUAL).hexdigest() == "e5536e08628860f40ca08153444106d0"


def test_what_is_damaged_is_left_for_its_reader_to_refuse():
    cut = packing.packed(SIP)[:-3]
    assert packing.unpacked(cut) == cut
