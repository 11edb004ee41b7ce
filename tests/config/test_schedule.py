from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from dataprovider.config.schedule import parse_schedule

PARIS = ZoneInfo("Europe/Paris")


def ticks(text, start, count):
    moment = datetime.fromisoformat(start).replace(tzinfo=PARIS).timestamp()
    schedule = parse_schedule(text, PARIS, moment)
    return [datetime.fromtimestamp(moment := schedule.after(moment), PARIS) for _ in range(count)]


@pytest.mark.parametrize("text", ["0 0 * * 0", "0 0 * * 7", "0 0 0 ? * SUN", "@weekly"])
def test_sunday_is_sunday(text):
    assert [f"{it:%a %d %H:%M}" for it in ticks(text, "2026-03-18", 3)] == [
        "Sun 22 00:00",
        "Sun 29 00:00",
        "Sun 05 00:00",
    ]


@pytest.mark.parametrize("text", ["0 0 * * *", "30 2 * * *", "15 30 2 * * ?", "0 3 * * *"])
def test_a_daily_job_fires_once_a_day_across_both_clock_changes(text):
    days = [it.date() for it in ticks(text, "2025-12-31T23:00", 365)]
    assert days == [date(2026, 1, 1) + timedelta(number) for number in range(365)]


def test_the_day_fields_are_ored_in_classic_cron_and_anded_in_springs():
    assert [it.day for it in ticks("0 0 13 * FRI", "2026-01-01", 3)] == [2, 9, 13]
    assert [f"{it:%m-%d}" for it in ticks("0 0 0 13 * FRI", "2026-01-01", 3)] == [
        "02-13",
        "03-13",
        "11-13",
    ]


def test_seconds_and_intervals():
    assert [it.second for it in ticks("*/20 * * * * *", "2026-01-01T00:00:25", 3)] == [40, 0, 20]
    assert [it.minute for it in ticks("25 m", "2026-01-01T00:00:25", 3)] == [25, 50, 15]


@pytest.mark.parametrize(
    ("weekdays", "expected"),
    [
        ("SAT-SUN", "Sat Sun Sat Sun"),
        ("*/2", "Mon Wed Fri Sun"),
        ("sun-tue", "Mon Tue Sun Mon"),
        ("0/3", "Wed Sat Sun Wed"),
        ("MON,7-2", "Mon Tue Sun Mon"),
        ("SUN/2", "Sun Sun Sun Sun"),
        ("FRIL", "Fri Fri Fri Fri"),
    ],
)
def test_springs_week_runs_from_monday_to_sunday(weekdays, expected):
    found = ticks(f"0 0 6 * * {weekdays}", "2026-06-01", 4)
    assert " ".join(f"{it:%a}" for it in found) == expected


@pytest.mark.parametrize(
    ("days", "expected"),
    [
        ("L-2", "01-29 02-26 03-29"),
        ("15W", "01-15 02-16 03-16"),
        ("1W,L", "01-01 01-31 02-02"),
        ("3W", "01-02 02-03 03-03"),
    ],
)
def test_springs_days_from_the_end_and_nearest_weekdays(days, expected):
    assert " ".join(f"{it:%m-%d}" for it in ticks(f"0 0 6 {days} * ?", "2026-01-01", 3)) == expected
