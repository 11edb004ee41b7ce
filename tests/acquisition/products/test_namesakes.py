"""A file of another delivery, with the same name, never erases the earlier one."""

import pytest

from tests.support.home import THREE_KINDS

pytestmark = pytest.mark.slow


def clash(home):
    home.configure(
        files={"data": {"paths": ["north", "south"]}}, versioning="REPLACE", post_process="delete"
    )
    home.write("south/.keep")
    home.write("north/a", "north")
    home.run()
    newcomer = home.write("south/a", "south")
    for _ in range(2):
        home.start("run").wait()
        assert "REPLACE would erase" in home.products("--failed")["a"]["error"]
    assert home.restored("a") == {"a": b"north"}
    return newcomer


@pytest.mark.parametrize(
    ("target", "versions"), [("south/b", [("a", 1), ("b", 1)]), ("north/a", [("a", 2)])]
)
def test_a_namesake_is_listed_until_it_is_renamed_or_moved(home, target, versions):
    clash(home).rename(home / target)
    home.run()
    assert (home.versions(), home.products("--failed")) == (versions, {})


def test_a_namesake_that_was_let_in_never_erases_the_earlier_file(home):
    clash(home)
    for mode in ("INC_VERSION", "REPLACE"):
        home.configure(files={"data": {"paths": ["north", "south"]}}, versioning=mode)
        home.write("south/a", mode)
        home.run()
    assert home.versions() == [("a", 1), ("a", 3)]


@pytest.mark.parametrize("is_header_left", [False, True])
def test_two_deliveries_are_never_mixed(home, is_header_left):
    home.configure(THREE_KINDS)
    data, header, notes = (home.deliver(f"mon/a.{it}", "mon") for it in ("dat", "hdr", "txt"))
    home.run()
    for path in (data, notes) if is_header_left else (data, header, notes):
        path.unlink()
    home.deliver("tue/a.dat", "tue")
    home.run(status=int(is_header_left))
    assert home.states()["a"][0] == ("INVALID" if is_header_left else "ACQUIRING")
    header.unlink(missing_ok=True)
    home.deliver("tue/a.hdr", "tue")
    home.run()
    assert (len(home.aips()), home.restored("a")) == (2, {"a.dat": b"tue", "a.hdr": b"tue"})
