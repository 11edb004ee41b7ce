"""JSON from outside is read exactly, or refused with the cause."""

from io import BytesIO

import pytest

from dataprovider.errors import BadInput
from dataprovider.formats import json
from dataprovider.formats.collection import FeatureCollection


def test_an_integer_of_any_size_stays_exact():
    assert json.loads(json.dumps(json.parse(b"[%d]" % (2**80 + 1), "a"))) == [2**80 + 1]


def test_a_float_can_be_kept_as_it_was_typed():
    typed = b'{"baseline": [4.10, 7] /* as the mission writes it */}'
    assert json.parse_as_typed(typed, "a", floats_as_text=True) == {"baseline": ["4.10", 7]}


def test_the_deepest_document_that_is_allowed():
    assert json.parse(b"[" * 100 + b"]" * 100, "a")


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        (b'{"a": [1e999]}', "too large to be kept"),
        (b'{"a": NaN}', "JSON has no NaN"),
        (b'{"a": 1,\n}', "line 2.*Take out the comma"),
        (b'{"a": {"b": 1, "b": 2}}', 'the key "b" is given twice'),
        pytest.param(b"[" * 101 + b"]" * 101, "nested deeper", id="deep"),
        pytest.param(b"[" * 5000 + b"]" * 5000, "nested deeper", id="very deep"),
    ],
)
def test_a_faulty_document_is_refused_with_its_cause(document, cause):
    with pytest.raises(BadInput, match=cause):
        json.parse_as_typed(document, "a")


def test_a_collection_that_ends_in_half_a_character_is_refused_when_it_is_opened():
    with pytest.raises(BadInput, match="half of a character"):
        FeatureCollection(BytesIO(rb'{"features":[{"id":"\ud800"}]}'), "a")
