import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
MODULES = [it for it in (ROOT / "dataprovider").rglob("*.py") if it.name != "__init__.py"]


def test_the_architecture_names_real_modules():
    named = re.findall(
        r"`([\w/]+\.py)`",
        (ROOT / "docs/architecture.md").read_text()
        + (ROOT / "CONTRIBUTING.md").read_text().partition("## Where")[2],
    )
    assert len(named) > 20
    assert [it for it in named if ROOT / "dataprovider" / it not in MODULES] == []


def test_the_promises_name_real_tests():
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/reliability.md").read_text())
    assert len(named) > 20
    assert [it for it in named if not (ROOT / "tests" / it).is_file()] == []
