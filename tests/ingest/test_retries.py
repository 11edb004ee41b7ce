"""A request is tried again if its failure may pass."""

from functools import partial

import pytest

from tests.support import faults
from tests.support.commands import wait_for
from tests.support.sips import sip, submit

pytestmark = pytest.mark.slow


def test_a_service_stores_by_itself_what_failed_while_the_storage_was_away(site):
    site.deliver("a")
    site.run()
    (site / "archive").rename(site / "away")
    site.deliver("b")
    site.run(status=1)
    (failed,) = submit(site, sip("by hand", site.write("c")), status=1)
    assert failed["nextTry"]
    assert "tries again from" in site.cli("explain", "b").out
    service = site.serve()
    wait_for(lambda: service.out.count("STORAGE_UNAVAILABLE") >= 2)
    (site / "away").rename(site / "archive")
    site.wait_until_ingested(2)
    wait_for(lambda: site.versions() == [("a", 1), ("b", 1), ("by hand", 1)])


def test_a_later_run_tries_again_but_not_what_cannot_pass(home):
    home.deliver("large", "x" * 100_000)
    home.run(status=1, prepare=partial(faults.fill_storage_after, 50_000))
    (lasting,) = submit(home, sip("by hand", home / "missing"), status=1)
    assert lasting["nextTry"] is None
    home.run(prepare=partial(faults.shift_clock, 10))
    assert home.states() == {"large": ("FINISHED", "INGESTED")}
