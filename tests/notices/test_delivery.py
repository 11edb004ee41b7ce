"""Webhooks for programs, and messages for people."""

import math
import signal
import time
from email.utils import formatdate
from functools import partial
from urllib.parse import urlsplit
from urllib.request import url2pathname

import pytest

from dataprovider.service import health
from tests.support import faults
from tests.support.commands import wait_for
from tests.support.curation import after
from tests.support.days import DATED
from tests.support.home import GATE

pytestmark = pytest.mark.slow


def test_every_notice_arrives_though_the_receiver_fails_and_the_service_is_killed(site, hook):
    site.configure(site={"notify": [hook.entry]}, schedule="1s")
    hook.status = 503
    site.deliver_many(20)
    service = site.serve()
    site.wait_until_ingested(20)
    wait_for(lambda: hook.refusals)
    service.signal(signal.SIGKILL)
    assert "20 waiting" in site.cli("status").out
    hook.status = 200
    site.serve()
    wait_for(lambda: len(hook.of("product.archived")) == 20)
    assert {it["urn"] for it in hook.of("product.archived")} == {it["id"] for it in site.aips()}


def test_processing_can_start_from_the_notice_of_an_archived_product(home, hook):
    home.plugin(DATED)
    home.configure(site={"notify": [hook.entry | {"events": ["product.archived"]}]}, sip="dated")
    home.deliver("2024-03-01", "values")
    home.run()
    home.cli("delete", "2024-03-01", "--yes")
    home.deliver("2024-03-02", "more values")
    home.run()
    _, told = (it["data"] for it in hook.notices.values())
    assert told["start"].startswith("2024-03-02T12:00:00")
    with open(url2pathname(urlsplit(told["files"][0]["urls"][0]).path)) as stored:
        assert stored.read() == "more values"


def test_a_thousand_failures_of_one_cause_are_one_mail_and_their_end_is_another(home, mailbox):
    home.plugin(GATE)
    home.configure(site={"notify": [mailbox.url]}, sip="gate")
    names = [f"p{number}" for number in range(1001)]
    home.write("broken", " ".join(names))
    for name in names[:1000]:
        home.deliver(name)
    home.run(status=1)
    ((subject, text),) = mailbox.mails
    assert "1,000 products have failed" in subject
    assert "the calibration table is missing" in text

    home.deliver(names[-1])
    home.run(status=1)
    assert len(mailbox.mails) == 1
    (home / "broken").unlink()
    home.cli("restart-errors")
    _, (_, text) = mailbox.mails
    assert "inbox is healthy again" in text


def test_a_trial_reaches_each_recipient_or_says_why_not(home, hook, mailbox):
    home.configure(site={"notify": [hook.entry, mailbox.url]})
    home.deliver("a")
    home.cli("check", "--notify")
    assert (len(hook.of("trial")), len(mailbox.mails)) == (1, 1)
    hook.status = 404
    failed = home.start("check", "--notify").wait()
    assert failed.status
    assert "404" in failed.out + failed.err


def test_notices_that_nobody_takes_are_given_up_after_a_week_and_counted(home, hook):
    home.configure(site={"notify": [hook.entry]})
    hook.status = 500
    home.deliver("a")
    said = home.cli("run")
    assert "1 product ingested" in said.out
    assert "Not sent yet: 1 notice for http://127.0.0.1" in said.err
    home.run(prepare=partial(faults.shift_clock, 8 * 86400))
    assert "1 given up" in home.cli("status").out


def send_for_ever():
    """So a command ends only if it sees that nothing is left to send."""
    faults.inject(health, "_LONGEST_SENDING", math.inf)


def test_waiting_notices_follow_a_corrected_url(home, hook):
    home.configure(site={"notify": [hook.entry | {"url": hook.entry["url"] + "/mistyped"}]})
    hook.status = 404
    home.deliver("a")
    home.run()
    hook.status = 200
    home.configure(site={"notify": [hook.entry]})
    home.run(prepare=send_for_ever)
    assert [it["providerId"] for it in hook.of("product.archived")] == ["a"]
    assert "waiting" not in home.cli("status").out


def test_a_mail_about_a_repair_says_that_other_damage_is_left(home, mailbox):
    home.configure(site={"notify": [mailbox.url]})
    home.deliver("a.dat")
    lost = home.deliver("b.dat")
    home.run()
    lost.unlink()
    for path in (it for it in home.stored() if it.suffix == ".dat"):
        path.write_text("rotten")
        home.cli("verify", status=1)
    home.cli("verify", "--repair", status=1)
    _, (subject, text) = mailbox.mails
    assert "1 stored file is intact again, but not all are" in subject
    assert "AIPs with a damaged copy: 1" in text


@pytest.mark.parametrize("as_a_date", [False, True])
def test_a_webhook_is_left_alone_for_as_long_as_it_asks(home, hook, as_a_date):
    home.configure(site={"notify": [hook.entry]})
    wait = formatdate(time.time() + 7200, usegmt=True) if as_a_date else "7200"
    hook.status, hook.headers = 429, {"Retry-After": wait}
    home.deliver("a")
    assert "asks to wait until" in home.cli("run").err
    home.run(**after(1 / 24))
    assert hook.posts == 1
    home.run(**after(3 / 24))
    assert hook.posts == 2


def test_a_webhook_that_is_gone_gets_nothing_until_it_takes_a_trial(home, hook):
    home.configure(site={"notify": [hook.entry]})
    hook.status = 410
    home.deliver_many(2)
    home.run()
    home.run(**after(3))
    assert hook.posts == 1
    assert "410 Gone, so nothing more is sent" in home.cli("status").out
    hook.status = 200
    home.cli("check", "--notify")
    home.run()
    assert len(hook.of("product.archived")) == 2
