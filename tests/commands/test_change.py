"""What all the commands that change a selection have in common."""

import subprocess
import sys
from functools import partial

import pytest

from tests.support.curation import campaign, die_after_batches, names, outcomes, use
from tests.support.records import lose_the_database

ALL = list("abcde")
COMMANDS = [("delete",), ("edit", "--add-tag", "poor"), ("hold",)]


@pytest.fixture
def filled(home):
    use(home)
    campaign(home, "first", *ALL)
    return home


def test_a_selection_is_shown_and_needs_a_yes(filled):
    said = filled.cli("delete", "--session", "first", answer="n\n", status=2)
    assert "Chosen: 5 versions, 50 bytes: a V1, b V1, c V1, d V1, e V1." in said.err
    assert "Delete 5 versions? That can be undeleted for 1d." in said.err
    assert names(filled) == ALL
    said = filled.cli("delete", "--session", "first", "--limit", "2", answer="y\n")
    assert "Versions: 2 deleted." in said.out
    assert names(filled) == ALL[2:]


def test_an_empty_or_missing_selection_is_refused(filled):
    for selection, why in [
        ((), "Either name"),
        (("--all-versions",), "Either name"),
        (("--limit", "3"), "Either name"),
        (("a", "--session", "first"), "Either name"),
        (("--session", ""), "--session is empty"),
        (("--chain", "inbox", "--bbox", ""), "--bbox is empty"),
        (("--session", "other"), "No AIP matches"),
        (("--collection", "inbx"), "Did you mean inbox?"),
        (("a", "slip"), '"slip"'),
    ]:
        assert why in filled.cli("delete", *selection, "--yes", status=2).err
    assert names(filled) == ALL


@pytest.mark.parametrize("command", COMMANDS)
def test_a_dry_run_changes_nothing(filled, command):
    before = filled.aips(), [it.read_bytes() for it in filled.stored()]
    lines = filled.json(*command, "--chain", "inbox", "--dry-run")
    assert [it["outcome"].startswith("would be") for it in lines] == [True] * 5
    assert (filled.aips(), [it.read_bytes() for it in filled.stored()]) == before
    assert names(filled, "--held") == []


def test_a_refused_version_is_named_and_the_others_go_on(filled):
    filled.cli("hold", "b", "--reason", "Cited")
    filled.cli("delete", "c", "--yes")
    said = filled.cli("delete", "a", "b", "c", "d", "--yes", status=1)
    assert "b V1 is not deleted: it is held by" in said.err
    assert "c V1 is not deleted" in said.err
    assert names(filled) == ["b", "e"]


def deliver_during_the_question():
    class Operator:
        def readline(self):
            with open("incoming/late", "w") as file:
                file.write("late")
            subprocess.run([sys.executable, "-m", "dataprovider", "run"], check=True)
            return "y\n"

    sys.stdin = Operator()


@pytest.mark.slow
def test_only_what_was_shown_is_changed(filled):
    filled.cli("delete", "--chain", "inbox", prepare=deliver_during_the_question)
    assert names(filled) == ["late"]


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "flags"), [("INC_VERSION", []), ("REPLACE", ["--roll-back"])])
def test_a_killed_deletion_that_is_given_again_takes_no_older_version(site, mode, flags):
    use(site, versioning=mode)
    campaign(site, "good", *ALL)
    campaign(site, "bad", *ALL)
    command = ("delete", "--chain", "inbox", *flags, "--yes")
    site.cli(*command, prepare=partial(die_after_batches, 1), status=-9)
    assert "cut short. This finishes its work, with 3 versions" in site.cli(*command).err
    assert site.versions() == [(name, 1) for name in ALL]
    assert {it["sipId"][-2:] for it in site.products().values()} == {"V1"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "opposite", "chosen"),
    [("hold", ("hold", "--lift"), ("--held",)), ("delete", ("undelete",), ())],
)
def test_a_killed_command_that_is_given_again_redoes_what_was_undone(
    site, command, opposite, chosen
):
    use(site)
    campaign(site, "first", *ALL)
    site.cli(command, "--chain=inbox", "--yes", prepare=partial(die_after_batches, 1), status=-9)
    site.cli(*opposite, "a", "--yes")
    site.cli(command, "--chain=inbox", "--yes")
    assert names(site, *chosen) == (ALL if chosen else [])


@pytest.mark.slow
def test_people_get_one_notice_and_webhooks_one_for_each_version(home, hook, mailbox):
    use(home)
    campaign(home, "first", *ALL)
    use(home, site={"notify": [hook.entry, mailbox.url]})
    command = ("delete", "--chain", "inbox", "--yes", "--reason", "Wrong gain")
    home.cli(*command, prepare=partial(die_after_batches, 1), status=-9)
    home.cli(*command)
    ((subject, text),) = mailbox.mails
    assert "`delete` has changed 5 versions" in subject
    assert "Reason: Wrong gain" in text
    assert len(hook.of("product.deleted")) == 5
    (told,) = hook.of("selection.changed")
    assert (told["count"], told["reason"], told["chain"]) == (5, "Wrong gain", "inbox")


def test_filters_choose_among_the_kept_versions_also_after_a_rebuild(site):
    use(site, sip={"plugin": "describe", "values": {"orbit": 7}})
    campaign(site, "first", "a", "b", "c")
    site.cli("edit", "a", "b", "--add-tag", "Été", "--yes")
    site.cli("delete", "--chain", "inbox", "--yes")
    assert outcomes(site, "undelete", "--tag", "ete", "--name", "a") == [("a", 1, "undeleted")]
    if "database" not in site.settings:
        lose_the_database(site)
    assert outcomes(site, "undelete", "--tag", "ete", "--where", "orbit>6") == [
        ("b", 1, "undeleted")
    ]
    assert outcomes(site, "delete", "--name", "c", "--purge") == [("c", 1, "purged")]
    assert "still kept" in site.cli("undelete", "--session", "first", "--yes", status=2).err
    assert names(site, "--tag", "ete") == ["a", "b"]
