from hypothesis import given
from hypothesis import strategies as st

from dataprovider.acquisition.coverage import spans
from dataprovider.config.expectation import Expectation

PERIODS = Expectation.model_validate("10s").periods
SPANS = st.lists(st.tuples(st.integers(-20, 120), st.integers(0, 30))).map(
    lambda found: sorted((start, start + length) for start, length in found)
)


def seconds_of(found):
    return {second for start, end in found for second in range(int(start), int(end))}


@given(SPANS, SPANS)
def test_spans_behave_as_sets_of_seconds(some, others):
    some, others = (spans.joined(it for it in own if it[0] < it[1]) for own in (some, others))
    assert seconds_of(spans.without(some, others)) == seconds_of(some) - seconds_of(others)
    assert seconds_of(spans.common(some, others)) == seconds_of(some) & seconds_of(others)


@given(SPANS)
def test_a_period_is_uncovered_if_no_observation_meets_it(observations):
    met = seconds_of(observations) | {start for start, _ in observations}
    empty = [(it, it + 10) for it in range(0, 100, 10) if met.isdisjoint(range(it, it + 10))]
    assert spans.joined(spans.uncovered((0, 100), observations, PERIODS)) == spans.joined(empty)
