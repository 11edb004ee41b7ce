"""The back-off, and the probe for questions that may hang."""

import threading

import pytest

from dataprovider.waiting import Backoff, Probe


@pytest.mark.parametrize(
    ("failures", "delay"), [(1, 2), (2, 4), (3, 8), (11, 2048), (12, 3600), (100_000, 3600)]
)
def test_a_delay_doubles_up_to_its_limit(failures, delay):
    assert Backoff(first=2, longest=3600).delay(failures) == delay


@pytest.mark.parametrize(("waited", "delay"), [(0, 2), (50, 50), (10_000, 3600)])
def test_work_with_no_count_of_failures_waits_as_long_again(waited, delay):
    assert Backoff(first=2, longest=3600).delay_after_waiting(waited) == delay


def test_a_hung_question_is_asked_once_and_the_last_answer_stands():
    probe, is_back, asked = Probe(), threading.Event(), []

    def hang():
        asked.append(1)
        is_back.wait()
        return "second"

    probe.ask(lambda: "first")
    assert probe.wait(patience=60) == "first"
    probe.ask(hang)
    probe.ask(hang)
    assert probe.wait(patience=0.01) == "first"
    assert probe.has_hung_for(0)
    is_back.set()
    assert probe.wait(patience=60) == "second"
    assert not probe.has_hung_for(0)
    assert asked == [1]
