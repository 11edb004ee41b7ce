import pytest

from tests.released.kept_site import FIRST_RELEASE, SECOND_RELEASE
from tests.released.public_names import public_names

pytestmark = pytest.mark.slow


def test_no_released_name_has_gone(tmp_path):
    first, second = (
        set((release / "names.txt").read_text().splitlines())
        for release in (FIRST_RELEASE, SECOND_RELEASE)
    )
    assert {"flag aips --bbox", "key chains.files.glob", "json status: sipStates"} < first
    assert {"command retire", "key keep_deleted", "json gaps: reason"} < second
    assert sorted((first | second) - public_names(tmp_path)) == []


def test_odd_settings_that_a_release_took_still_work(home):
    home.configure(
        site={"workers": True, "storages": {"Local": "archive", "Unused": "unused"}},
        storages=["Local", {"name": "Unused", "size": {"min": "1GB", "max": "2MB"}}],
    )
    home.deliver("a.dat")
    assert "1 product ingested" in home.cli("run").out
