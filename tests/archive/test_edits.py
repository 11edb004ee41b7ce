import pytest

from dataprovider.archive.edits import Edits

AIP = {"properties": {"descriptiveInformation": {"a": {"b": 1}, "x.y": 2}}}


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ([{"a.b": 2}], {"a": {"b": 2}, "x.y": 2}),
        ([{"x.y": None}], {"a": {"b": 1}}),
        ([{"no.such": None}], {"a": {"b": 1}, "x.y": 2}),
        ([{"a.c": 3}, {"a": None}], {"x.y": 2}),
        ([{"a": None}, {"a.c": 3}], {"a": {"c": 3}, "x.y": 2}),
        ([{"a.c": 3}, {"a": None}, {"a.c": 4}], {"a": {"c": 4}, "x.y": 2}),
        ([{"x.y": 5}], {"a": {"b": 1}, "x.y": 5}),
    ],
)
def test_the_sum_of_edits_does_what_they_did_in_turn_however_often_it_is_made(steps, expected):
    in_turn, total = AIP, Edits()
    for step in map(Edits, steps):
        in_turn, total = step.applied_to(in_turn), total.then(step)
    total = Edits.from_json(total.to_json())
    assert in_turn["properties"]["descriptiveInformation"] == expected
    assert total.applied_to(AIP) == total.applied_to(in_turn) == in_turn
