"""What the commands show on 80 columns, and how they take a slip."""

import json
import os
import pty
import re
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from dataprovider.service import tasks
from tests.support import faults, sips
from tests.support.home import GATE

pytestmark = pytest.mark.slow


def commands_in(home, *group):
    listed = home.cli(*group, "--help").out.partition("Commands")[2]
    return [(*group, it) for it in re.findall(r"^(?:│ |  )([a-z][a-z-]+)  ", listed, re.MULTILINE)]


def test_each_help_fits_and_has_an_example(home):
    home.environment["COLUMNS"] = "80"
    commands = {*commands_in(home), *commands_in(home, "export")} - {("export",)}
    assert len(commands) > 30
    for command in commands:
        text = home.cli(*command, "--help").out
        assert f"dataprovider {' '.join(command)} " in text.partition("Example")[2], command
        assert not re.search(r"<\w+[\[>]", text), command
        assert max(map(len, text.splitlines())) <= 80, command


def test_failures_of_one_cause_are_said_once(home):
    home.plugin(GATE)
    home.configure(sip="gate")
    home.write("broken", " ".join(names := [f"p{number}" for number in range(30)]))
    for name in names:
        home.deliver(name)
    said = " ".join(home.cli("run", status=1).out.split())
    assert said.count("the calibration table is missing") == 1


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        (("products", "--state", "INGESTED"), "--sip-state"),
        (("products", "--sip-state", "INGESTD"), "INGESTED"),
        (("files", "--state", "INVALD"), "INVALID"),
        (("requests", "--state", "EROR"), "ERROR"),
        (("products", "--chain", "inbx"), "inbox"),
        (("gaps", "inbx"), "inbox"),
    ],
)
def test_a_slip_in_a_filter_gets_the_right_suggestion(home, arguments, hint):
    assert hint in home.cli(*arguments, status=2).err


@pytest.mark.parametrize("command", [("delete", "--dry-run"), ("export", "bagit", "--to=bags")])
def test_a_repeated_option_that_takes_one_value_is_pointed_out(home, command):
    home.deliver("a")
    home.run("--session=two")
    assert "--session takes one" in home.cli(*command, "--session", "one", "--session=two").err
    collections = ("--collection=inbox", "--collection=inbox")
    assert "takes one" not in home.cli(*command, *collections).err


def test_a_configuration_nearby_is_pointed_out(home):
    (home / "below").mkdir()
    assert str(home / "chains.yaml") in home.cli("status", "-c", "below/chains.yaml", status=2).err
    (home / "chains.yaml").rename(home / "chains.yml")
    assert "chains.yml" in home.cli("status", status=2).err


def on_a_terminal(home, *arguments, stream="stdout"):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-c", "from dataprovider.cli import main; main()", *arguments]
    environment = os.environ | home.environment | {"COLUMNS": "80"}
    with subprocess.Popen(command, cwd=home.folder, env=environment, **{stream: theirs}):
        os.close(theirs)
        shown = b""
        with suppress(OSError), open(ours, "rb", buffering=0) as screen:  # at its end
            while more := screen.read(4096):
                shown += more
    return re.sub(r"\x1b\[[\d;]*m", "", shown.decode())


def test_lists_fit_a_terminal_and_break_no_word(home):
    home.plugin(GATE)
    home.configure(sip="gate")
    home.write("broken", name := "S3A_OL_2_LFR____20260301T101500_20260301T101800")
    home.deliver(name)
    home.deliver(f"{name}_NT")
    home.run(status=1)
    for command in ("products", "aips", "status"):
        shown = on_a_terminal(home, command)
        assert max(map(len, shown.splitlines())) <= 80, shown
        assert name in shown or command == "status", shown
    assert "calibration" in on_a_terminal(home, "products").split()


def test_get_shows_its_progress(home):
    home.deliver_many(3)
    home.run()
    home.environment["TERM"] = "xterm"
    shown = on_a_terminal(home, "get", "--chain", "inbox", "--to", "out", stream="stderr")
    assert "of 3 AIPs" in shown


def interrupt_the_storing():
    faults.inject(tasks, "_store", lambda *_: os.kill(faults.command_pid, signal.SIGINT) or 0)


def test_an_interrupted_submit_does_not_advise_submitting_again(home):
    feature = sips.sip("a", home.deliver("a"))
    home.write("a.json", json.dumps(sips.collection(feature)))
    said = home.cli("submit", "a.json", prepare=interrupt_the_storing, status=130).err
    assert "`dataprovider run` finishes what was submitted" in said
