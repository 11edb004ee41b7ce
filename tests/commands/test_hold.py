import json
import shutil

from tests.support.curation import after, campaign, names, outcomes, use
from tests.support.in_process import back_up
from tests.support.records import lose_the_database
from tests.support.sips import sip, submit
from tests.support.two_storages import story


def test_no_route_deletes_a_held_version(site):
    rule = {"inbox": {"retention": {"versions": 1}}}
    use(site, rule, keep=0, versioning="REPLACE")
    campaign(site, "first", "p")
    site.cli("hold", "p", "--reason", "Cited in a paper")
    assert "Cited in a paper" in site.cli("delete", "p", "--yes", "--purge", status=1).err
    campaign(site, "second", "p")
    submit(site, sip("p", site.write("by-hand")), versioningMode="REPLACE")
    assert "Held, and staying: 1 version" in site.cli("expire", "--yes").err
    site.cli("rebuild")
    assert site.versions() == [("p", 1), ("p", 3)]
    assert site.restored(site.aips("--held")[0]["id"]) == {"p": b"p of first"}
    assert outcomes(site, "hold", "p", "--lift") == [("p", 1, "lifted")]
    assert outcomes(site, "expire") == [("p", 1, "expired")]
    assert [event for event, _ in story(site, "p")].count("policy assignment") == 2


def test_a_hold_survives_a_restored_database_and_a_lost_one(home):
    use(home)
    campaign(home, "first", "p")
    database = home / ".dataprovider/dataprovider.db"
    back_up(database, home / "backup.db")
    home.cli("hold", "p")
    shutil.rmtree(database.parent)
    database.parent.mkdir()
    shutil.copy(home / "backup.db", database)
    assert "rebuild" in home.cli("delete", "p", "--yes", status=3).err
    home.cli("rebuild")
    home.cli("delete", "p", "--yes", status=1)
    lose_the_database(home)
    home.cli("delete", "p", "--yes", status=1)
    assert names(home, "--held") == ["p"]


def test_a_storage_with_a_hold_has_a_format_that_older_releases_refuse(home):
    campaign(home, "first", "p")
    identity = home / "archive/.dataprovider-storage"
    identity.write_text(json.dumps(json.loads(identity.read_text()) | {"format": 2}))
    home.cli("hold", "p")
    assert json.loads(identity.read_text())["format"] == 3


def test_a_kept_version_is_held_by_undeleting_it_first(home):
    use(home)
    campaign(home, "first", "p")
    home.cli("delete", "p", "--yes")
    assert "`undelete` it first" in home.cli("hold", "p", status=2).err
    home.cli("undelete", "p")
    home.cli("hold", "p")
    home.run(**after(2))
    assert home.restored("p") == {"p": b"p of first"}
