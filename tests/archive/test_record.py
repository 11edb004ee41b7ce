"""A record carries a checksum, which tells the sound copy from the damaged one."""

import hashlib
import json

import pytest

from tests.released.kept_site import lay_out_the_first
from tests.support.records import TWO_STORAGES, lose_the_database, records

pytestmark = pytest.mark.slow


def test_a_record_carries_its_checksum_as_the_manual_says(home):
    home.deliver("a")
    home.run()
    data = records(home)[0].read_bytes()
    assert hashlib.sha256(data[:-77]).hexdigest() == json.loads(data)["sha256"]


@pytest.mark.parametrize("damaged", ["archive", "cold"])
def test_a_repair_goes_from_the_sound_record_to_the_damaged_one(home, damaged):
    home.configure(site=TWO_STORAGES, storages=["Local", "Cold"], categories="right")
    home.deliver("a")
    home.run()
    (record,) = records(home, damaged)
    sound = record.read_text()
    record.write_text(sound.replace("right", "wrong"))
    assert [it["problem"] for it in lose_the_database(home, status=1)] == ["unreadable"]
    home.cli("verify", "--repair")
    assert [it.read_text() for it in records(home) + records(home, "cold")] == [sound] * 2


@pytest.mark.parametrize("damaged", ["archive", "cold"])
def test_records_with_no_checksum_that_disagree_are_left_to_the_operator(home, damaged):
    record = next(
        it for it in records(lay_out_the_first(home), damaged) if '"finished"' in it.read_text()
    )
    sound = record.read_text()
    record.write_text(sound.replace("PAIR", "HAIR"))
    assert [it["problem"] for it in lose_the_database(home, status=1)] == ["disputed"]
    found = home.json("verify", "--repair", status=1)
    assert [(it["problem"], it["repaired"]) for it in found if it["aip"]] == [("disputed", False)]
    record.unlink()
    home.cli("rebuild")
    home.start("verify", "--repair").wait()
    assert record.read_text() == sound
