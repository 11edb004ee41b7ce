"""`explain` says why a file or a product is where it is."""

import pytest

from tests.support.commands import wait_for
from tests.support.home import GATE, ONE_KIND, THREE_KINDS
from tests.support.sips import sip, submit

pytestmark = pytest.mark.slow


def test_explain_names_the_mandatory_file_that_came_and_was_rejected(home):
    home.configure(THREE_KINDS, validate={"plugin": "size", "min": 1})
    home.deliver("day/scene.dat")
    home.deliver("day/scene.hdr", "")
    home.run(status=1)
    for subject in ("scene", "scene.dat"):
        said = home.cli("explain", subject).out
        assert "scene.hdr has come, and is INVALID: size: 0 bytes" in said
        assert "Deliver the missing" not in said
    assert "Did you mean scene" in home.cli("explain", "Scen", status=2).err


def test_explain_takes_a_provider_id(home):
    home.plugin(GATE.replace("return sip", "sip.id = 'id-of-' + sip.id"))
    home.configure(ONE_KIND, sip="gate")
    home.deliver("a")
    home.run()
    submit(home, sip("by hand", home / "missing"), status=1)
    assert home.json("explain", "id-of-a")[0]["name"] == "a"
    assert "FILE_MISSING" in home.cli("explain", "by hand").out


def test_explain_tells_of_a_damaged_copy_until_it_is_repaired(home):
    home.deliver("a.dat")
    home.run()
    next(it for it in home.stored() if it.name == "a.dat").write_text("rotten")
    home.cli("verify", status=1)
    for subject in ("a.dat", "incoming/a.dat"):
        (told,) = home.json("explain", subject)
        assert "a.dat is altered in Local" in told["why"]
        assert "verify --repair" in told["next"]
    home.cli("verify", "--repair")
    assert home.json("explain", "a.dat")[0]["next"] == "Nothing to do."


def test_explain_asks_for_a_run_when_nothing_is_left_to_answer(home):
    home.configure(watch=True)
    home.deliver("a")
    service = home.serve("acquisition")
    wait_for(lambda: home.states().get("a") == ("FINISHED", "SUBMITTED"))
    service.kill()
    wait_for(lambda: home.json("explain", "a")[0]["next"] == "Run `dataprovider run`.")
    home.run()
    assert home.versions() == [("a", 1)]
