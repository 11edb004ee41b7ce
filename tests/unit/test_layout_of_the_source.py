import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]
MODULES = [it for it in (ROOT / "dataprovider").rglob("*.py") if it.name != "__init__.py"]


def repeated(names):
    return [name for name, count in Counter(names).items() if count > 1]


def test_the_architecture_names_real_modules_and_each_once():
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text())
    assert len(named) > 20
    assert [it for it in named if ROOT / "dataprovider" / it not in MODULES] + repeated(named) == []
