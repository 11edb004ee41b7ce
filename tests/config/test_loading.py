import textwrap
from pathlib import Path

import pytest

from dataprovider.config.loading import load
from dataprovider.errors import BadInput

SMALLEST = "chains:\n  boîte:\n    files:\n      data: {paths: [incoming], type: thumbnail}\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        data = text if isinstance(text, bytes) else textwrap.dedent(text).lstrip("\n").encode()
        (tmp_path / "chains.yaml").write_bytes(data)
        return load(tmp_path / "chains.yaml")

    return read


@pytest.fixture
def faults(read, tmp_path):
    def faults(text):
        with pytest.raises(BadInput) as caught:
            read(text)
        return str(caught.value).replace(f"{tmp_path}/", "").splitlines()

    return faults


def test_all_faults_come_at_once_with_line_key_and_suggestion(faults):
    assert faults("""
        timezone: Europe/Pari
        chains:
          cryosat:
            setle: 2s
            files:
              data:
                paths: [{path: in, since: 01/02/2024}]
                type: RAWDAT
            product: {plugin: filename, prefx: A}
            validate: [readble]
            storages: Locale
    """) == [
        'chains.yaml:1: timezone: "Europe/Pari" is not a time zone. Did you mean Europe/Paris?',
        "chains.yaml:4: chains.cryosat.setle: unknown key. Did you mean settle?",
        'chains.yaml:7: chains.cryosat.files.data.paths[0].since: "01/02/2024" is an ambiguous date.'
        " Write year-month-day: 2024-06-01 or 2024-06-01T12:00:00Z.",
        'chains.yaml:8: chains.cryosat.files.data.type: "RAWDAT" is not a data type. Did you mean RAWDATA?',
        "chains.yaml:9: chains.cryosat.product.prefx: unknown key. Did you mean prefix?",
        'chains.yaml:10: chains.cryosat.validate[0]: "readble" is not a plugin. Did you mean readable?',
        'chains.yaml:11: chains.cryosat.storages[0].name: "Locale" is not a storage. Did you mean Local?',
    ]


@pytest.mark.parametrize(
    ("addition", "said"),
    [
        ("      more: {paths: other}", "`product` is required"),
        ("      more:\n        glob: *.tif", "put it in quotes"),
        ("    schedule: */5 * * * *", "put it in quotes"),
        ("    schedule: 0 0 30 2 *", "can never fire"),
        ("    schedule: 0 0 0 31 4,6 ?", "can never fire"),
        ("    settle: soon", "is not a duration"),
        ("    settle: 99999999d", "is too long"),
        ("    files: {}", "is there twice"),
        ("\tsettle: 1s", "spaces, not tabs"),
        ("    sip: readable", "has no generate_sip hook"),
        ("    sip: {plugin: sidecar, file: dta}", "Did you mean data?"),
        ("    product: {plugin: pattern, regex: '(a', name: x}", "not a valid regular expression"),
        ("    model: ${NOT_SET_ANYWHERE}", "NOT_SET_ANYWHERE is not set"),
        ("    validate: {plugin: size, min: 2, max: 1}", "max is below min"),
        ("collections: {sst: {retention: {versions: true}}}", "must be a number"),
        ("ingest: {embedded: false}", "needs a `broker`"),
        ("storages: {Local: {path: .}}", "which scans never enter"),
        ("database: postgresql://me:hunter@2@host/name", "Percent-encode"),
    ],
)
def test_a_fault_is_named(faults, addition, said):
    found = " ".join(faults(SMALLEST + addition))
    assert said in found
    assert "hunter" not in found


def test_paths_variables_dates_and_short_forms(read, tmp_path, monkeypatch):
    monkeypatch.setenv("MISSION", "cryosat")
    config = read("""
        timezone: Europe/Paris
        chains:
          2024: &shared
            settle: 1m30s
            files:
              data:
                paths: ["~/in", {path: "${MISSION}/${ABSENT:-raw}", since: 2024-06-01}]
                count: {max: 13}
            product: {plugin: filename, prefix: 007}
          other: {<<: *shared, settle: 5}
    """)
    chain = config.chains["2024"]
    kind = chain.files["data"]
    assert chain.roots == [Path.home() / "in", tmp_path / "cryosat/raw"]
    assert kind.paths[1].since == 1717192800  # 22:00 UTC on the day before
    assert (chain.settle, config.chains["other"].settle) == (90, 5)
    assert (kind.count.min, kind.count.max, chain.product.plugin.prefix) == (1, 13, "007")
    assert config.storages["Local"].path == tmp_path / "archive"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_it_reads_the_same_as_windows_saves_it(read, encoding):
    config = read(("\n\n" + SMALLEST + "\n").replace("\n", "\r\n").encode(encoding))
    assert config.chains["boîte"].files["data"].type == "THUMBNAIL"


def test_a_legacy_code_page_is_refused_by_name(faults):
    (fault,) = faults(SMALLEST.encode("cp1252"))
    assert fault.startswith("chains.yaml:2: byte 0xEE")
    assert "Windows-1252" in fault


@pytest.mark.parametrize(
    ("source", "said"),
    [
        ("x = 1\ny = x / 0", "site.py:2: this plugin file does not load: ZeroDivisionError"),
        ("def broken(:", "site.py:1: this plugin file does not load: SyntaxError"),
        (
            "from dataprovider import Plugin, hookimpl\n"
            "class Mine(Plugin, name='mine'):\n"
            "    @hookimpl\n"
            "    def validate_file(self, flie): pass",
            "flie",
        ),
    ],
)
def test_a_broken_plugin_is_named(home, source, said):
    home.plugin(source)
    home.configure(validate="mine")
    for command in ("check", "run"):
        assert said in home.cli(command, status=2).err
