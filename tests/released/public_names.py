"""Every name that users' programs can rely on, found by asking the program itself.

python -m tests.released.public_names > tests/released/COMMIT/names.txt
"""

import inspect
import json
import re
import tempfile
from contextlib import closing
from pathlib import Path
from typing import get_args

import typer.main

import dataprovider
from dataprovider.acquisition.states import FileState, ProductState, SipState
from dataprovider.archive.errors import Code
from dataprovider.cli import app
from dataprovider.config.recipient import NoticeType
from dataprovider.config.settings import Config
from dataprovider.formats.options import Options
from dataprovider.ingest.request_states import RequestState
from dataprovider.plugins.hooks import Hooks
from tests.released.kept_site import lay_out_the_first, lay_out_the_second
from tests.support.home import Home
from tests.support.sips import collection, sip

# Their keys are states or provider ids, and so are data.
_TALLIES = ("states", "sipStates", "fileStates", "requests", "granted", "denied", "options")

_COMMANDS = """
    check; plugins; status; sessions; products; files; since pairs; requests; aips;
    explain updated; explain incoming/pairs/updated.dat; explain chains.yaml; get updated --to out;
    export bagit --to bags; export stac --to stac; run --dry-run; run; restart-errors; retry;
    submit collection.json; delete finished --yes; verify; rebuild
"""
_COMMANDS_OF_THE_SECOND = """
    status; gaps; files --left-out; explain tree.D; explain download.dat; history 20240301.dat;
    dismiss download.dat --reason unwanted; redescribe daily --dry-run; redescribe daily;
    undelete 20240301.dat; delete 20240303.dat --yes; verify --repair; replicate --to Cold;
    retire Old
"""
_ROUTES_OF_THE_SECOND = """
    GET /chains/daily; GET /stac; GET /stac/collections; GET /stac/collections/daily/items;
    GET /stac/search
"""
_ROUTES = """
    GET /chains; GET /chains/pairs; GET /chain-monitoring; GET /sessions; GET /products;
    GET /products/1; GET /acquisition-files; POST /aips; GET /aips/updated/download; POST /requests;
    POST /requests/retry; POST /chains/pairs/pause; GET /health; GET /chains/none
"""


def of_commands(group, prefix=""):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from of_commands(command, f"{name} ")
            continue
        yield f"command {prefix}{name}"
        for parameter in command.params:
            yield from (f"flag {prefix}{name} {it}" for it in parameter.opts if it[0] == "-")


def of_keys(kind, prefix=""):
    if isinstance(kind, type) and issubclass(kind, Options):
        for name, field in kind.model_fields.items():
            yield f"key {prefix}{field.alias or name}"
            yield from of_keys(field.annotation, f"{prefix}{field.alias or name}.")
    for inner in get_args(kind):
        yield from of_keys(inner, prefix)


def of_python():
    for name in dataprovider.__all__:
        yield f"python {name}"
        exported = getattr(dataprovider, name)
        for owner in getattr(exported, "__mro__", ()):
            if owner.__module__.startswith("dataprovider"):
                members = {*vars(owner), *vars(owner).get("__annotations__", ())}
                public = (it for it in members if not it.startswith(("_", "model_")))
                yield from (f"python {name}.{it}" for it in public)
    for name, hook in vars(Hooks).items():
        if not name.startswith("_"):
            yield from (f"hook {name} {it}" for it in inspect.signature(hook).parameters)
    for words in (FileState, ProductState, SipState, RequestState, Code):
        yield from (f"word {word}" for word in words)


def members(value, prefix):
    if isinstance(value, list):
        for item in value:
            yield from members(item, prefix)
    elif isinstance(value, dict):
        for key, inner in value.items():
            yield f"{prefix}{key}"
            if key not in _TALLIES:
                yield from members(inner, f"{prefix}{key}.")


def of_output(home):
    home.deliver("pairs/new.dat")
    home.write("collection.json", json.dumps(collection(sip("more", home.write("more")))))
    for plugin in home.json("plugins"):
        for name in ("", *plugin["hooks"], *plugin["options"]):
            yield f"plugin {plugin['name']} {name}".strip()
    yield from of_json_lines(home, _COMMANDS)


def of_json_lines(home, commands):
    for line in commands.split(";"):
        if line.split() == ["verify"]:
            home.write("archive/stray")
        lines = home.start(*line.split(), "--json").wait().lines
        yield from members(lines, f"json {' '.join(line.split()[:2])}: ")


def of_http(home, routes):
    with closing(home.web()) as web:
        document = web.get("/openapi.json").json()
        for path, methods in document["paths"].items():
            for method, operation in methods.items():
                yield (route := f"route {method.upper()} {path}")
                yield from (f"{route} {it['name']}" for it in operation.get("parameters", ()))
        for name, schema in document["components"]["schemas"].items():
            yield from (f"schema {name}.{it}" for it in schema.get("properties", ()))
        for line in routes.split(";"):
            yield from members(web.request(*line.split()).json(), f"json {line.strip()}: ")
        metrics = re.findall(r"^# TYPE (dataprovider_\w+)", web.get("/metrics").text, re.MULTILINE)
        yield from (f"metric {it}" for it in metrics)


def public_names(folder):
    """The two kept sites have something to show for every list, between them."""
    names = {*of_commands(typer.main.get_command(app)), *of_keys(Config), *of_python()}
    names |= {f"notice {it}" for it in NoticeType}
    with closing(Home(folder / "first")) as home:
        names |= {*of_output(lay_out_the_first(home)), *of_http(home, _ROUTES)}
    with closing(Home(folder / "second")) as home:
        names |= {*of_json_lines(lay_out_the_second(home), _COMMANDS_OF_THE_SECOND)}
        names |= {*of_http(home, _ROUTES_OF_THE_SECOND)}
    return names


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print(*sorted(public_names(Path(folder))), sep="\n")
