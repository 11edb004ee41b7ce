"""Did everything arrive?"""

import re
import shutil

import pytest

from tests.support.commands import wait_for
from tests.support.days import a_month_but_for, day
from tests.support.home import ONE_KIND

pytestmark = pytest.mark.slow


def gaps(home):
    return [(it["start"][:10], it["end"][:10], it["reason"]) for it in home.json("gaps")]


def days_that_are(verdict, web):
    return re.findall(rf'class="day {verdict}"[^>]* title="([\d-]+)', web.get("/").text)


def test_a_missing_day_is_one_gap_one_red_day_and_one_notice_until_it_comes(site, hook):
    missing, following = day(9), day(8)
    a_month_but_for(site, [missing], notify=[hook.entry])
    site.run()
    site.run()
    web = site.web("web")
    assert gaps(site) == [(missing, following, None)]
    assert days_that_are("missing", web) == [missing]
    assert [it["start"][:10] for it in hook.of("gap.opened")] == [missing]
    assert not site.json("status")[0]["healthy"]

    site.deliver(missing)
    site.run()
    assert gaps(site) == []
    wait_for(lambda: days_that_are("late", web) == [missing])
    assert days_that_are("missing", web) == []
    assert re.findall(r'id="product-.*>(.*)</a>', web.get(f"/ui/chains/1?day={missing}").text) == [
        missing
    ]
    assert hook.of("gap.closed") == hook.of("gap.opened")
    assert (len(hook.of("chain.unhealthy")), len(hook.of("chain.recovered"))) == (1, 1)
    assert site.json("status")[0]["healthy"]


def test_neighbours_are_one_gap_of_which_parts_are_closed_and_accepted(home):
    days = [day(ago) for ago in (9, 8, 7, 6, 5)]
    a_month_but_for(home, days[:4])
    home.run()
    assert gaps(home) == [(days[0], days[4], None)]
    home.deliver(days[1])
    home.run()
    home.cli("gaps", "inbox", "--accept", days[3], "--reason", "safe mode")
    assert gaps(home) == [(*days[:2], None), (*days[2:4], None), (*days[3:], "safe mode")]
    refusal = home.cli("gaps", "inbox", "--accept", day(20), "--reason", "?", status=2)
    assert "no gap in that time" in refusal.err


@pytest.mark.parametrize("since_then", ["nothing", "a new name"])
def test_a_long_observation_is_of_each_of_its_days(home, since_then):
    year = {"start_datetime": "2020-01-01T00:00:00Z", "end_datetime": "2021-01-01T00:00:00Z"}
    chain = ONE_KIND | {"sip": {"plugin": "describe", "values": year}}
    home.configure(chain)
    home.deliver("year")
    home.run()
    if since_then == "a new name":
        home.configure(site={"chains": {"new": chain | {"formerly": "inbox"}}})
        home.run()
    web = home.web("web")
    page = re.search(r"/ui/chains/\d+", web.get("/").text)[0]
    days = ["2019-12-31", "2020-01-01", "2020-12-31", "2021-01-01"]
    assert [it for it in days if 'id="product-' in web.get(f"{page}?day={it}").text] == days[1:3]


def test_an_acceptance_ahead_is_listed_and_can_be_withdrawn(home):
    missing, following = day(9), day(8)
    a_month_but_for(home, [missing])
    home.run()
    home.cli("gaps", "inbox", "--accept", f"{missing}/2099-12-30", "--reason", "a slip")
    assert [it[1:] for it in gaps(home)] == [(following, "a slip"), ("2099-12-31", "a slip")]
    home.cli("gaps", "inbox", "--withdraw", "2099")
    assert gaps(home) == [(missing, following, None)]


def test_a_gap_that_is_no_longer_expected_is_not_told_as_filled(home, hook):
    a_month_but_for(home, [day(9)], notify=[hook.entry])
    home.run()
    home.configure(
        site={"notify": [hook.entry]}, sip="dated", expect={"every": "1d", "since": day(5)}
    )
    home.run()
    assert [it["reason"] for it in hook.of("gap.closed")] == ["no longer expected"]


def test_a_month_is_not_read_as_a_minute(home):
    home.configure(expect="1M")
    assert "0 0 1 * *" in home.cli("check", status=2).err


def test_a_deletion_opens_a_gap_and_a_rebuild_finds_it_again(home):
    deleted, following = day(9), day(8)
    a_month_but_for(home, [])
    home.run()
    home.cli("delete", deleted, "--yes")
    assert gaps(home) == [(deleted, following, None)]
    shutil.rmtree(home / ".dataprovider")
    home.cli("rebuild")
    assert gaps(home) == [(deleted, following, None)]


@pytest.mark.parametrize(
    ("expect", "found"),
    [
        ({"every": "1d"}, [("2024-03-02", "2024-03-04"), ("2024-03-05", "2024-03-06")]),
        ({"every": "0 0 * * mon-fri"}, [("2024-03-05", "2024-03-06")]),
        ({"every": "0 0 1 * *"}, []),
        ({"every": "1d", "within": "36500d"}, []),
    ],
)
def test_periods_may_be_days_weekdays_or_months(home, expect, found):
    a_month_but_for(home, [], expect | {"since": "2024-03-01", "until": "2024-03-05"})
    for name in ("2024-03-01", "2024-03-04", "2024-03-06"):
        home.deliver(name)
    home.run()
    assert [it[:2] for it in gaps(home)] == found


def test_a_service_sees_by_itself_that_arrivals_have_stopped(home, hook):
    home.configure(site={"notify": [hook.entry]}, expect="2s")
    home.deliver("a")
    home.run()
    home.serve()
    wait_for(lambda: hook.of("gap.opened") and hook.of("chain.unhealthy"))
    assert len(home.json("gaps")) == 1
