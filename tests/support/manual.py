"""The pages of the manual, and their examples."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def page(name):
    return (ROOT / name if name == "README.md" else ROOT / "docs" / name).read_text()


def blocks(name, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", page(name), re.DOTALL | re.MULTILINE)
    return [text if len(languages) == 1 else (it, text) for it, text in found if it in languages]
