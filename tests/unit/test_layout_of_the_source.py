import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]
MODULES = [it for it in (ROOT / "dataprovider").rglob("*.py") if it.name != "__init__.py"]


def repeated(names):
    return [name for name, count in Counter(names).items() if count > 1]


def test_no_two_modules_or_public_classes_share_a_name():
    classes = [
        name for it in MODULES for name in re.findall(r"(?m)^class ([A-Z]\w*)", it.read_text())
    ]
    assert len(classes) > 100
    assert repeated(classes) + repeated(it.name for it in MODULES) == []


def test_the_architecture_names_real_modules_and_each_once():
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text())
    assert len(named) > 20
    assert [it for it in named if ROOT / "dataprovider" / it not in MODULES] + repeated(named) == []
