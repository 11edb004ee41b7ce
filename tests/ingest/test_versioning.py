"""What each versioning mode makes of a request, and of the versions before it."""

import pytest

from dataprovider.archive.catalogue.catalogue import Lineage
from dataprovider.archive.record import Record, StoredFile
from dataprovider.ingest import versioning
from dataprovider.ingest.job import Job, Transfer
from dataprovider.ingest.request import requests
from dataprovider.oais import urn
from dataprovider.oais.acquired import AcquiredFile, AcquiredProduct
from dataprovider.oais.metadata import ACQUIRED, CONTENT_DIGEST

UUID = urn.uuid_of("a")


@pytest.mark.parametrize(
    ("mode", "versions", "state"),
    [
        *((mode, [], None) for mode in ("INC_VERSION", "REPLACE", "IGNORE", "MANUAL")),
        ("INC_VERSION", [1], None),
        ("REPLACE", [1], None),
        ("IGNORE", [1, 3], "IGNORED"),
        ("MANUAL", [1, 3], "WAITING_VERSIONING_MODE"),
    ],
)
def test_ending(mode, versions, state):
    ending = versioning.ending(mode, versions)
    assert (ending and ending[0]) == state
    assert not ending or ending[1].startswith(f"{state}: V3 is archived")


def sip_id(version):
    return urn.sip_urn(urn.aip_urn("DATA", "default", UUID, version))


def stored(checksum, path=None):
    return StoredFile("name", 1, "MD5", checksum * 32, "file:///in/name", [], path)


def of_a_chain(origin="first", known=2, has="", owner="c"):
    files = [AcquiredFile("data", "/in", "/in/name", 1, 1, checksum * 32) for checksum in has]
    product = AcquiredProduct("a", origin, sip_id(known), files)
    return {"sessionOwner": owner, ACQUIRED: product.to_json()}


BY_HAND = {"sessionOwner": "lab"}
OF_FORMAT_1 = {"sessionOwner": "c", CONTENT_DIGEST: "digest"}
UNDER_THE_OLD_NAME = OF_FORMAT_1 | {"sessionOwner": "was"}
IN_A_FOLDER = [stored("a", "x/one"), stored("b", "x/two")]


def replaced(new, older, later=(), decision=None, old_files=(), new_files=()):
    records = [
        Record(
            {"version": version, "sipId": sip_id(version)}, 0, "", "", metadata, list(old_files), []
        )
        for version, metadata in enumerate(older, start=1)
    ]
    request = requests.new(owner=new["sessionOwner"], decision=decision)
    job = Job(request, Lineage(UUID), {}, new, None, older=records, submitted_later=set(later))
    job.transfers = [Transfer(file, [], []) for file in new_files]
    return versioning.replaced(job, ["c", "was"] if request.owner == "c" else [])


# Each row has the metadata of the request and of the live versions, more facts, and what goes.
CASES = {
    "a first version": (BY_HAND, [], {}, []),
    "a client means all": (BY_HAND, [of_a_chain(), BY_HAND], {}, [1, 2]),
    "but none that was submitted later": (BY_HAND, [BY_HAND] * 3, {"later": [2]}, [1, 3]),
    "an operator means all": (
        of_a_chain(),
        [BY_HAND, of_a_chain("other")],
        {"decision": "REPLACE"},
        [1, 2],
    ),
    "but none that was submitted later either": (
        of_a_chain(),
        [BY_HAND] * 2,
        {"decision": "REPLACE", "later": [2]},
        [1],
    ),
    "a chain means its own": (of_a_chain(), [of_a_chain(), of_a_chain()], {}, [1, 2]),
    "not one by hand": (of_a_chain(), [BY_HAND, of_a_chain()], {}, [2]),
    "nor one of another delivery": (of_a_chain(), [of_a_chain("other"), of_a_chain()], {}, [2]),
    "nor one that it did not know of": (of_a_chain(known=1), [of_a_chain(), of_a_chain()], {}, [1]),
    "nor one left aside, with a file that has no successor": (
        of_a_chain(known=3),
        [of_a_chain(known=0), of_a_chain(known=1), of_a_chain(known=1)],
        {"old_files": [stored("a")]},
        [1, 3],
    ),
    "nor one that overtook it": (of_a_chain(), [of_a_chain(), of_a_chain()], {"later": [2]}, [1]),
    "nor the only copy of a file that it still has": (
        of_a_chain(known=1, has="a"),
        [of_a_chain(known=0)],
        {"old_files": [stored("a")]},
        [],
    ),
    "nor a folder with a file that it lacks": (
        of_a_chain(known=1),
        [of_a_chain(known=0)],
        {"old_files": IN_A_FOLDER, "new_files": IN_A_FOLDER[:1]},
        [],
    ),
    "a renamed and corrected folder carries on": (
        of_a_chain(known=1),
        [of_a_chain(known=0)],
        {"old_files": IN_A_FOLDER, "new_files": [stored("a", "y/moved"), stored("c", "y/two")]},
        [1],
    ),
    "a request of format 1 keeps what is by hand": (OF_FORMAT_1, [BY_HAND, OF_FORMAT_1], {}, [2]),
    "its chain's former name counts": (OF_FORMAT_1, [UNDER_THE_OLD_NAME, OF_FORMAT_1], {}, [1, 2]),
}


@pytest.mark.parametrize("case", CASES)
def test_replaced(case):
    new, older, facts, expected = CASES[case]
    assert replaced(new, older, **facts) == expected
