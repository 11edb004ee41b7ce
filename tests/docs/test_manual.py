"""The manual names everything that is public, and its examples run as written."""

import json
import re
import shutil
import signal
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
import typer.main

import dataprovider
from dataprovider.acquisition.states import FileState, ProductState, SipState
from dataprovider.archive.errors import Code
from dataprovider.cli import app
from dataprovider.config import (
    chain,
    collection,
    expectation,
    loading,
    recipient,
    settings,
    users,
    web_settings,
)
from dataprovider.formats.options import Options
from dataprovider.ingest.request_states import RequestState
from dataprovider.plugins.hooks import Hooks
from dataprovider.plugins.registry import Registry
from dataprovider.sources import scan_path
from dataprovider.web import application
from tests.support.manual import BIN, ENVIRONMENT, ROOT, blocks, page, shell

pytestmark = pytest.mark.slow


def undocumented(names, name):
    code = " ".join(re.findall(r"`([^`]+)`", page(name).replace("```", "`")))
    return [it for it in names if not re.search(rf"(?<![\w-]){re.escape(it)}(?![\w-])", code)]


def commands(group, prefix=""):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{name} ")
        else:
            yield prefix + name
            yield from (flag for it in command.params for flag in it.opts if flag.startswith("--"))


def test_everything_public_is_documented(tmp_path):
    plugins = Registry(()).descriptions()
    modules = chain, collection, expectation, recipient, scan_path, settings, users
    models = [
        it
        for module in (*modules, web_settings)
        for it in vars(module).values()
        if isinstance(it, type)
    ]
    keys = [
        key
        for model in models
        if model.__module__.startswith("dataprovider.config") and issubclass(model, Options)
        for key in model._keys()
    ]
    hooks = [name for name in vars(Hooks) if not name.startswith("_")]
    routes = application.create(SimpleNamespace(), None).openapi()["paths"]
    assert undocumented(["no_such_key"], "configuration.md")
    for name in ("configuration.md", "servers.md", "notices.md", "readers.md", "curation.md"):
        keys = undocumented(keys, name)
    keys = undocumented(undocumented(keys, "access.md"), "care.md")
    assert keys == []
    assert undocumented(commands(typer.main.get_command(app)), "commands.md") == []
    assert (
        undocumented(
            [name for it in plugins for name in (it["name"], *it["options"])], "plugins.md"
        )
        == []
    )
    assert undocumented([*hooks, *dataprovider.__all__], "writing-plugins.md") == []
    assert undocumented(Code, "ingest.md") == []
    assert undocumented(undocumented(routes, "http.md"), "readers.md") == []
    states = [*FileState, *ProductState, *SipState, *RequestState]
    assert [state for state in states if state not in page("concepts.md")] == []


def test_links_lead_somewhere_and_each_page_is_listed():
    for path in (pages := sorted((ROOT / "docs").rglob("*.md"))):
        name = str(path.relative_to(ROOT / "docs"))
        assert name in (ROOT / "mkdocs.yml").read_text()
        assert name == "index.md" or name in page("index.md")
    for path in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *pages):
        for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", path.read_text()):
            assert (path.parent / target).exists(), target
            if anchor:
                headings = re.findall(r"^#+ (.*)", (path.parent / target).read_text(), re.MULTILINE)
                assert anchor in [it.lower().replace(" ", "-").strip("`") for it in headings], (
                    anchor
                )


def test_examples_of_configuration_are_valid(tmp_path, monkeypatch):
    for name in ("DB_PASSWORD", "MQ_PASSWORD", "FTP_PASSWORD", "WEB_TOKEN"):
        monkeypatch.setenv(name, "x")
    monkeypatch.setenv("HOOK_SECRET", f"whsec_{'a' * 44}")
    names = {it.name for it in (ROOT / "docs").glob("*.md")} - {"plugins.md", "writing-plugins.md"}
    examples = [example for name in sorted(names) for example in blocks(name, "yaml")]
    for line in "".join(blocks("plugins.md", "yaml")).splitlines():
        indent = " " * (8 if line.startswith("scan:") else 4)
        examples.append(
            f"chains:\n  c:\n    files:\n      data:\n        paths: in\n{indent}{line}"
        )
    assert len(examples) > 15
    for example in examples:
        loading.parse(example, tmp_path / "chains.yaml")


def serve(line, folder):
    options = {"cwd": folder, "env": ENVIRONMENT, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(["bash", "-c", f"exec {line}"], **options) as service:
        said = service.stderr.readline()
        service.send_signal(signal.SIGINT)
    if "Address already in use" in said:
        pytest.skip("port 8080 is in use")
    assert "Listening on http://127.0.0.1:8080" in said
    assert service.returncode == 0


def test_the_readme_and_the_tutorial(tmp_path):
    """In one test, since both use the default port."""
    follow_the_readme(tmp_path / "readme")
    folder, output = tmp_path, ""
    for language, text in blocks("tutorial.md", "sh", "text"):
        if language == "text":
            assert [line for line in text.splitlines() if line not in output] == [], output
        elif text.startswith("dataprovider serve"):
            serve(text, folder)
        else:
            output = shell(f"{text}pwd", folder)
            folder = Path(output.splitlines()[-1])


def follow_the_readme(folder):
    """With this environment standing in for the one that make and pip would download."""
    clone = folder / "clone"
    shutil.copytree(
        ROOT, clone, ignore=shutil.ignore_patterns(".*", "archive", "site", "__pycache__")
    )
    (clone / ".venv").mkdir()
    (clone / ".venv/bin").symlink_to(BIN)
    for stamp in ("installed", "installed-dev"):
        (clone / ".venv" / stamp).touch()
    make, install, start_from, use = blocks("README.md", "sh")
    said = shell(make, clone, ARGS="-n0 tests/content/test_images.py", MAKEFLAGS="")
    assert "2 products ingested" in said
    assert re.search(r"2026-03-01T06:00:00Z/2026-03-01T06:30:00Z +-30,-50,", said)
    assert " passed" in said
    offline = {"PIP_DRY_RUN": "1", "PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0"}
    assert "Would install dataprovider" in shell(install.splitlines()[1], clone, **offline)
    assert "3 products ingested" in shell(start_from, clone)

    (folder / "chains.yaml").write_text(*blocks("README.md", "yaml"))
    shell("mkdir incoming; echo 1 > incoming/a.nc; echo '<a><b>c</b></a>' > incoming/a.xml", folder)
    run, start = use.splitlines()
    assert "1 product ingested" in shell(run, folder)
    serve(start, folder)


def test_the_guide_to_plugins(home):
    for _, text in blocks("writing-plugins.md", "python", "yaml", "toml"):
        home.write(text.splitlines()[0].removeprefix("# "), text)
    assert "2 passed" in shell("pytest test_orbits.py", home.folder)

    shell(
        "pip install --no-index --no-build-isolation --target installed . && rm -r plugins",
        home.folder,
    )
    home.deliver("a", "700\n")
    assert "package orbits" in shell("dataprovider plugins", home.folder, PYTHONPATH="installed")
    assert "1 product ingested" in shell("dataprovider run", home.folder, PYTHONPATH="installed")


def test_the_example_collection_and_reading_the_archive_by_hand(home):
    (example,) = blocks("ingest.md", "json")
    source = home.write("sample.txt", "hello\n")
    home.write("c.json", example.replace("file:///data/sample.txt", source.as_uri()))
    home.cli("submit", "c.json")
    search = re.search("`(grep .*?)`", page("archive.md"))[1].replace("obs", "sample-1")
    record = json.loads((home / shell(search, home.folder).strip()).read_text())
    assert undocumented([*record, *record["files"][0], *record["request"]], "archive.md") == []
    assert (home / "archive" / record["files"][0]["copies"][0]["path"]).read_text() == "hello\n"
