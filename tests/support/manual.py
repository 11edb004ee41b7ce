"""The pages of the manual, and their examples."""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
ENVIRONMENT = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}


def page(name):
    return (ROOT / name if name == "README.md" else ROOT / "docs" / name).read_text()


def blocks(name, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", page(name), re.DOTALL | re.MULTILINE)
    return [text if len(languages) == 1 else (it, text) for it, text in found if it in languages]


def shell(script, folder, **environment):
    command = ["bash", "-ec", script]
    done = subprocess.run(
        command, cwd=folder, env=ENVIRONMENT | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
