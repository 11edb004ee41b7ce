"""`6M` may be meant as months."""

from typing import get_args

import pytest
from pydantic import ValidationError

from dataprovider.config.settings import Config
from dataprovider.formats.options import Duration, Options, StrictDuration
from tests.released.kept_site import SECOND_RELEASE

pytestmark = pytest.mark.slow

SITE = {
    "keep_deleted": "6M",
    "storages": {
        "Local": {"path": "archive", "audit": {"every": "90d", "rate": "6M"}},
        "Cold": {"path": "cold", "audit": "3M"},
    },
}


def test_a_capital_m_is_read_as_minutes_with_a_warning_that_names_each_key(home):
    home.configure(site=SITE, overdue_after="5m", settle="0MS")
    home.deliver("a")
    for command in ("check", "run"):
        first, second = " ".join(home.cli(command).err.split()).split("Warning: ")[1:]
        assert 'chains.yaml:15: keep_deleted: "6M" is read as minutes, not as months' in first
        assert 'storages.Cold.audit: "3M"' in second
    assert home.serve().out.count("config.ambiguous") == 2
    assert "undeleted for 6m" in home.cli("delete", "a", answer="y\n").err


class Strict(Options):
    keep: StrictDuration


def test_a_strict_duration_refuses_it():
    assert [Strict(keep=text).keep for text in ("6m", "2D", "5MS")] == [360, 172_800, 0.005]
    with pytest.raises(ValidationError, match="may mean minutes or months"):
        Strict(keep="6M")


def lenient_keys(kind, prefix=""):
    (lenient,) = Duration.__metadata__
    if isinstance(kind, type) and issubclass(kind, Options):
        for name, field in kind.model_fields.items():
            key = f"{prefix}{field.alias or name}"
            inner = [it for own in get_args(field.annotation) for it in get_args(own)]
            if lenient in (*field.metadata, *inner):
                yield f"key {key}"
            yield from lenient_keys(field.annotation, f"{key}.")
    for inner in get_args(kind):
        yield from lenient_keys(inner, prefix)


def test_only_released_keys_take_it():
    lenient = set(lenient_keys(Config))
    assert {"key keep_deleted", "key chains.timeout", "key storages.audit.every"} < lenient
    assert lenient < set((SECOND_RELEASE / "names.txt").read_text().splitlines())


@pytest.mark.parametrize(("schedule", "warnings"), [("1M", 1), ("0 0 * MAR MON", 0)])
def test_a_schedule_gets_the_warning_only_as_an_interval(home, schedule, warnings):
    home.configure(schedule=schedule)
    assert home.cli("check").err.count("Warning") == warnings
