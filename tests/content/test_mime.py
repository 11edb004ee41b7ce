"""MIME types come from libmagic, with the rules that a site has chosen."""

import os
import subprocess
import sys
from pathlib import Path


def in_a_process(code, **variables):
    """libmagic and its rules are loaded once."""
    options = {"cwd": Path(__file__).parents[2], "env": os.environ | variables, "text": True}
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def test_rules_that_a_site_has_added_hold_after_many_files(tmp_path):
    (tmp_path / "own").write_text("0 string TELEMETRY frames\n!:mime application/x-frames\n")
    (tmp_path / "a.bin").write_bytes(b"TELEMETRY\0\1\2")
    code = f"""
import os, pylibmagic
from dataprovider.content import mime
file = os.open('{tmp_path}/a.bin', os.O_RDONLY)
print(*{{mime.detect(file) for _ in range(400)}})
"""
    assert in_a_process(code, MAGIC=f"{tmp_path}/own") == "application/x-frames"
