from tests.released.kept_site import RELEASE, lay_out
from tests.released.public_names import public_names


def test_no_released_name_has_gone(home):
    released = set((RELEASE / "names.txt").read_text().splitlines())
    assert {"flag aips --bbox", "key chains.files.glob", "json status: sipStates"} < released
    assert sorted(released - public_names(lay_out(home))) == []
