import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.support.sips import described

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def test_the_wheel_works_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        assert "dataprovider/web/dashboard/templates/style.css" in wheel.namelist()

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        command = [sys.executable, *arguments]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    assert python("-c", "import dataprovider; print(dataprovider.__file__)").startswith(
        str(tmp_path)
    )
    python("-m", "dataprovider", "init", "mine")
    (tmp_path / "mine/incoming/a").write_text("a")
    assert (
        json.loads(python("-m", "dataprovider", "run", "-c", "mine/chains.yaml", "--json"))[
            "ingested"
        ]
        == 1
    )


def test_init_never_overwrites(home):
    before = (home / "chains.yaml").read_text()
    assert "already exists" in home.cli("init", status=2).err
    assert (home / "chains.yaml").read_text() == before


def test_help_loads_nothing_heavy():
    probe = "import sys, dataprovider.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", probe], text=True).split()
    assert {"sqlalchemy", "sqlmodel", "fastapi", "pika", "PIL", "rich"}.isdisjoint(loaded)


def test_the_sample(home):
    for name in ("examples", "plugins"):
        shutil.copytree(ROOT / name, home / name)
    shutil.copy(ROOT / "chains.yaml", home.folder)
    home.run()
    assert list(home.states().values()) == [
        ("FINISHED", "INGESTED"),
        ("COMPLETED", "INGESTED"),
        ("ACQUIRING", "NOT_SCHEDULED"),
    ]
    (first_day,) = home.aips("--name", "__20260301")
    values = described(first_day)
    assert (values["mission"], values["validity_start"]) == ("DemoSat", "2026-03-01T06:00:00Z")


def without_extras():
    sys.modules |= dict.fromkeys(["psycopg", "boto3", "asyncssh", "apprise", "netCDF4"])


def from_a_server(path):
    return {"chain": {"files": {"data": {"paths": [path]}}}}


@pytest.mark.parametrize(
    ("extra", "settings"),
    [
        ("postgres", {"site": {"database": "postgresql://127.0.0.1:1/none"}}),
        ("s3", {"site": {"storages": {"S": {"url": "s3://b", "endpoint": "http://127.0.0.1:1"}}}}),
        ("s3", from_a_server({"path": "s3://b/p", "endpoint": "http://127.0.0.1:1"})),
        ("sftp", from_a_server({"path": "sftp://127.0.0.1:1/out", "password": "x"})),
        ("notify", {"site": {"notify": ["mailto://127.0.0.1:1?to=ops@example.org"]}}),
        ("science", {"chain": {"sip": "read_metadata"}}),
    ],
)
def test_check_names_a_missing_extra_in_one_line(home, extra, settings):
    home.configure(site=settings.get("site"), **settings.get("chain", {}))
    done = home.start("check", prepare=without_extras).wait()
    assert "Traceback" not in done.err
    (line,) = (it for it in (done.out + done.err).splitlines() if "extra" in it)
    assert f'pip install ".[{extra}]"' in line


@pytest.mark.skipif(not shutil.which("ssh"), reason="no ssh")
def test_a_failed_login_by_key_is_not_blamed_on_the_missing_extra(home):
    home.configure(**from_a_server({"path": "sftp://127.0.0.1:1/out"})["chain"])
    said = home.cli("check", prepare=without_extras, status=1).out
    assert 'ssh could not connect or log in. Telling why needs the extra "sftp"' in said
