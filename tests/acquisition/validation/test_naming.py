"""Two spellings of one name are one product."""

import unicodedata

import pytest

from tests.support import faults
from tests.support.home import THREE_KINDS

pytestmark = pytest.mark.slow

COMPOSED, DECOMPOSED = (unicodedata.normalize(form, "été") for form in ("NFC", "NFD"))


def as_it_was_released():
    from dataprovider.acquisition.validation import naming

    faults.inject(naming, "_keep_known_spellings", lambda *_: None)


def test_both_ways_to_write_an_accent_are_one_product(home):
    home.configure(THREE_KINDS)
    home.deliver(f"{DECOMPOSED}.dat")
    home.deliver(f"{COMPOSED}.hdr")
    home.run()
    assert home.versions() == [(COMPOSED, 1)]
    assert len(home.restored(DECOMPOSED)) == 2


def test_a_product_that_exists_keeps_its_name(home):
    home.configure(THREE_KINDS)
    home.deliver(f"{DECOMPOSED}.dat")
    home.run(prepare=as_it_was_released)
    home.deliver(f"{COMPOSED}.hdr")
    home.run()
    assert home.versions() == [(DECOMPOSED, 1)]
