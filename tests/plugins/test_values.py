"""A value is read as it was meant, or refused with its cause."""

from zoneinfo import ZoneInfo

import pytest

from dataprovider.config import loading
from dataprovider.errors import Problem, without_passwords
from dataprovider.formats import dates, json
from dataprovider.plugins.values import Typed


def converted(value, options):
    return Typed.model_validate(options, context={"zone": ZoneInfo("Europe/Paris")}).converted(
        "v", value
    )


@pytest.mark.parametrize(
    "text",
    [
        "2026/06/13 12:00",
        "2026.6.13 12:00:00",
        "13 Jun 2026 12:00",
        "13-JUN-2026 12:00:00.000",
        "June 13th, 2026, 12:00 pm",
        "Sat, 13 Jun 2026 10:00:00 GMT",
        "2026-06-13 10:00 UTC",
        "13/06/2026 12:00",
        "6/13/2026 6:00 AM -04:00",
        "UTC=2026-06-13T10:00:00",
    ],
)
def test_a_date_that_can_mean_one_moment(text):
    assert converted(text, "date") == "2026-06-13T10:00:00Z"


@pytest.mark.parametrize(
    ("value", "options", "expected"),
    [
        (1234.0, "int", 1234),
        ("1e3", "int", 1000),
        ("\u22125", "float", -5.0),
        ("On", "bool", True),
        ("UTC=2010-07-04T07:34", {"format": "%Z=%Y-%m-%dT%H:%M"}, "2010-07-04T07:34:00Z"),
        ("20100704T0734Z", {"format": "%Y%m%dT%H%MZ"}, "2010-07-04T07:34:00Z"),
    ],
)
def test_other_values(value, options, expected):
    assert converted(value, options) == expected


@pytest.mark.parametrize(
    ("value", "options", "said"),
    [
        ("01/02/2026", "date", "ambiguous"),
        ("2026-06-13 12:00 EST", "date", "not a date"),
        ("2026-10-25 02:30", "date", "the clocks changed"),
        ("06-01", {"format": "%m-%d"}, "has no year"),
        ("1,5", "float", "Write a decimal point"),
        (1.5, "int", "not of type int"),
        ("nan", "int", "not of type int"),
        ("1e999999", "int", "not of type int"),
    ],
)
def test_what_is_refused(value, options, said):
    with pytest.raises(Problem, match=said):
        converted(value, options)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('{"v": NaN}', "no NaN"),
        ('{"v": 1,}', "the comma"),
        ('{"a": {"v": 1, "v": 2}}', '"v" is given twice'),
    ],
)
def test_json_that_is_refused(text, said):
    with pytest.raises(Problem, match=said):
        json.parse_as_typed(text.encode(), "a.json")


def test_json_may_have_remarks():
    assert json.parse_as_typed(b'// by hand\n{"url": "a://b" /* c */}', "a.json") == {
        "url": "a://b"
    }


def test_a_number_is_its_text_where_text_is_wanted(tmp_path):
    sip = "{plugin: describe, tags: [1.10, 1e3], values: {level: 0.50}}"
    text = f"chains: {{c: {{settle: 0.50, files: {{d: {{paths: [2.0, 2.00]}}}}, sip: {sip}}}}}"
    chain = loading.parse(text, tmp_path / "chains.yaml").chains["c"]
    assert (chain.sip[0].plugin.tags, chain.settle) == (["1.10", "1e3"], 0.5)
    assert json.dumps(chain.sip[0].plugin.values) == b'{"level":0.5}'
    assert [root.name for root in chain.roots] == ["2.0", "2.00"]


def test_masking_passwords_garbles_no_message():
    plain = "chains.yaml:3: password: unknown key. password authentication failed"
    assert without_passwords(plain) == plain
    masked = without_passwords("amqp://u:secret@h?password=secret&x=1 {'password': 'se cret'}")
    assert masked == "amqp://u:***@h?password=***&x=1 {'password': ***}"


@pytest.mark.parametrize("text", ["2026-06-13 14.30", "2026-06-13T14:30.5", "20260613T1430,5"])
def test_a_decimal_hour_is_refused(text):
    with pytest.raises(ValueError, match="ambiguous time"):
        dates.as_written(text)
