"""Every kind of input file, as people save it and at its limits."""

import json

import pytest

from tests.support import faults
from tests.support.home import THREE_KINDS
from tests.support.sips import collection, described, sip

pytestmark = pytest.mark.slow

MIB = 1024**2
DEEP = "[" * 101 + "]" * 101
VERY_DEEP = "[" * 1_000_000
ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))
ENTITIES = '<!DOCTYPE a [<!ENTITY b "c"><!ENTITY d "&b;&b;">]><a><v>&d;</v></a>'


def refusal(home, *arguments, status=2):
    done = home.cli(*arguments, status=status, prepare=faults.limit_memory_and_time)
    return done.out + done.err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_collection_reads_the_same_as_windows_saves_it(home, encoding):
    given = collection(sip("Sète", ipType="data", describe={"n": 1.5}), versioningMode="replace")
    text = "\n" + json.dumps(dict(reversed(given.items())), indent=2, ensure_ascii=False) + "\n\n"
    home.write("c.json", text.replace("\n", "\r\n").encode(encoding))
    home.cli("submit", "c.json")
    assert [(it["providerId"], described(it)) for it in home.aips()] == [("Sète", {"n": 1.5})]


GOOD = json.dumps(collection(sip("good")))[:-2]
COLLECTIONS = {
    "line 2 column 3: a stray comma": lambda: GOOD + ",\n  ]}",
    "line 3001 column 1: a stray comma": lambda: (
        GOOD + (",\n" + json.dumps(sip("x"))) * 2999 + ",\n]}"
    ),
    "ends too early": lambda: GOOD,
    "trailing garbage": lambda: GOOD + "]} {}",
    "Windows-1252": lambda: (GOOD + ', "Sète"]}').encode("cp1252"),
    "not a collection": lambda: json.dumps(sip("lone")),
    "half of a character": lambda: (
        GOOD + r', "\\ud800 \ud83d\ude00", {"id": "\ud800x"}, "and more after it"]}'
    ),
    "too large to be kept": lambda: GOOD + ", 1e999]}",
    "more than 2,000 digits": lambda: GOOD + ", " + "9" * 100_000 + "]}",
    "limit of 100 levels": lambda: GOOD + "," + VERY_DEEP,
    "limit of 16 MiB": lambda: GOOD + ', "' + "x" * 40 * MIB + '"]}',
}


@pytest.mark.parametrize("said", COLLECTIONS)
def test_a_faulty_collection_is_refused_before_any_of_it_is_submitted(home, said):
    home.write("c.json", COLLECTIONS[said]())
    assert said in refusal(home, "submit", "c.json")
    assert home.json("requests") == []


def test_a_collection_is_streamed(home):
    feature = json.dumps({"id": "denied", "padding": "x" * MIB})
    with (home / "c.json").open("w") as file:
        file.writelines([GOOD, *[f",{feature}"] * 400, "]}"])
    assert refusal(home, "submit", "c.json", status=1).count("DENIED") == 400
    assert home.versions() == [("good", 1)]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("#" * 5 * MIB, "limit of 4 MiB"),
        (ALIASES, "with aliases expanded"),
        (f"a: {VERY_DEEP}", "limit of 100 levels"),
        ("a: &a [*a]", "limit of 100 levels"),
        ("", "needs keys"),
        ("\0\0\0\0", "not valid YAML"),
    ],
    ids=["large", "aliases", "deep", "circular", "empty", "binary"],
)
def test_the_limits_of_chains_yaml(home, text, said):
    home.write("chains.yaml", text)
    assert said in refusal(home, "check")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('{"a": 1,\n}', "trailing comma at line 2 column 1"),
        (f'{{"a": {DEEP}}}', "limit of 100 levels"),
        (f'{{"a": {VERY_DEEP}', "limit of 100 levels"),
        ('{"a": "' + "x" * 17 * MIB + '"}', "limit of 16 MiB"),
        ("<a>" * 200_000 + "</a>" * 200_000, "limit of 100 levels"),
        (ENTITIES, "entity declarations"),
        (ALIASES, "with aliases expanded"),
        ("<a><v>Sète</v></a>".encode("cp1252"), "Windows-1252"),
    ],
    ids=["comma", "deep", "very deep", "large", "deep xml", "entities", "aliases", "code page"],
)
def test_a_faulty_sidecar_fails_its_own_product(home, text, said):
    home.configure(THREE_KINDS, sip={"plugin": "sidecar", "file": "header"})
    for name, content in (("a.dat", ""), ("a.hdr", text), ("b.dat", ""), ("b.hdr", "v: 1")):
        home.deliver(name, content)
    assert said in refusal(home, "run", status=1)
    assert home.versions() == [("b", 1)]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('// a comment\n{"modules": [1,]}', "trailing comma at line 2 column 16"),
        (VERY_DEEP, "limit of 100 levels"),
        ("/* " * MIB, "not valid JSON"),
        ("{}", "no acquisition chain"),
    ],
    ids=["comma", "deep", "open comments", "empty"],
)
def test_a_faulty_regards_export(home, text, said):
    home.write("export.json", text)
    assert said in refusal(home, "import-regards", "export.json")
