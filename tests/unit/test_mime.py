"""After many files libmagic is given fewer rules, which must never change its answer."""

import os
import random
import subprocess
import sys
from pathlib import Path

import pytest

from dataprovider.content import magic_rules, mime
from tests.conftest import IS_LONG

pytestmark = pytest.mark.slow

AN_ID3_TAG = b"ID3\3\0\0\0\0\0\2\0\0"  # after which libmagic tries every rule again
SVG = '<!DOCTYPE  SVG>\n<svg xmlns="http://www.w3.org/2000/svg"/>'


def samples(rules):
    """Starts of files for the rules that can be left out, and the project's own files."""
    noise = random.Random(0).randbytes(magic_rules.HEAD)
    for by_start in rules._by_start:
        signs = [it for alike in by_start.values() for it in alike]
        for sign, offset, _ in signs[:: 1 if IS_LONG else 8]:
            yield noise[:offset] + sign + noise[:300]
            yield bytes(offset) + sign.rstrip(b"\0")
    yield from (word.upper() + b" svg\0" for word, _ in rules._by_word)
    yield from (SVG.encode(it) for it in ("ascii", "utf-8-sig", "utf-16", "cp500"))
    yield from (b"", b"\0", AN_ID3_TAG + b"\xff\xfb\x90\0" + noise, AN_ID3_TAG + b"fLaC" + noise)
    project = Path(__file__).parents[2]
    for path in (*project.glob("examples/**/*.*"), *project.glob("docs/*")):
        yield path.read_bytes()


def compare(scratch):
    """Returns the types that were met."""
    whole, found = mime._new_detector(), set()
    with Path(scratch, "sample").open("w+b", buffering=0) as file:
        for _ in range(mime._MANY):
            mime.detect(file.fileno())
        for sample in samples(mime._rules()):
            file.truncate(0)
            os.pwrite(file.fileno(), sample, 0)
            answer = mime._detectors.type_of(file.fileno())
            assert answer == whole.from_descriptor(file.fileno()), sample[:100]
            found.add(answer)
    return found


def in_a_process(code, **variables):
    """libmagic and its rules are loaded once."""
    options = {"cwd": Path(__file__).parents[2], "env": os.environ | variables, "text": True}
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def test_fewer_rules_of_the_system_give_the_same_answers(tmp_path):
    if not (rules := mime._rules()):
        pytest.skip("this system's libmagic keeps all its rules")
    assert len(rules._always) < len(rules._rules) / 3
    assert {"audio/mpeg", "image/png", "image/svg+xml"} <= compare(tmp_path)


def test_fewer_rules_of_the_bundled_libmagic_give_the_same_answers(tmp_path):
    code = f"import pylibmagic, tests.unit.test_mime as it; print(len(it.compare('{tmp_path}')))"
    assert int(in_a_process(code)) > 30


def test_rules_that_a_site_has_added_hold_after_many_files(tmp_path):
    (tmp_path / "own").write_text("0 string TELEMETRY frames\n!:mime application/x-frames\n")
    (tmp_path / "a.bin").write_bytes(b"TELEMETRY\0\1\2")
    code = f"""
import os, pylibmagic
from dataprovider.content import mime
file = os.open('{tmp_path}/a.bin', os.O_RDONLY)
print(*{{mime.detect(file) for _ in range(2 * mime._MANY)}})
"""
    assert in_a_process(code, MAGIC=f"{tmp_path}/own") == "application/x-frames"


@pytest.mark.parametrize("table", [b"", b"\x1c\x04\x1e\xf1\x63" + bytes(1000), b"# text\n" * 99])
def test_a_table_of_an_unknown_layout_is_not_cut(table):
    with pytest.raises(ValueError, match="not a table"):
        magic_rules.Rules(table)
