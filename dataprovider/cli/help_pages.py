"""What `--help` shows beyond a command's options: its choices, and an example."""

from typing import Any

import typer
from typer.core import TyperArgument, TyperCommand

from dataprovider.commands.state_names import KINDS

_EXAMPLES = {
    "init": "my-archive",
    "check": "--notify",
    "plugins": "--json",
    "import-regards": "export.json > chains.yaml",
    "run": "ocean --dry-run",
    "restart-errors": "--product sst_20260301",
    "redescribe": "ocean --dry-run",
    "dismiss": 'sst_20260301 --reason "The instrument was off"',
    "serve": "--port 8080 --role acquisition,ingest,web",
    "stop": "ocean",
    "pause": "ocean",
    "resume": "ocean",
    "status": "ocean",
    "sessions": "ocean",
    "products": "--chain ocean --failed",
    "files": "--state INVALID",
    "explain": "incoming/sst_20260301.nc",
    "since": "ocean --set 2026-01-01",
    "gaps": 'ocean --accept 2026-03-01 --reason "In safe mode"',
    "submit": "collection.json",
    "requests": "--state ERROR",
    "retry": "--chain ocean",
    "decide": "0199c7a2-5b1e-7d40-9c3a-2f6e8b1d4a77 INC_VERSION",
    "aips": "--observed 2026-03 --bbox -10,40,5,52",
    "delete": "sst_20260301",
    "undelete": "sst_20260301",
    "history": "sst_20260301",
    "get": "sst_20260301 --to restored",
    "verify": "--repair",
    "rebuild": "--new-storage Cold",
    "replicate": "--to Cold --chain ocean",
    "retire": "Local",
    "export bagit": "--to bags --chain ocean",
    "export stac": "--to catalogue --link",
}
_STATES = {
    ("products", "state"): "a product state",
    ("products", "sip_state"): "a SIP state",
    ("files", "state"): "a file state",
    ("files", "sip_state"): "a SIP state",
    ("requests", "state"): "a request state",
}


class _Argument(TyperArgument):
    """By its own name, with no type."""

    def get_help_record(self, ctx: Any) -> tuple[str, str] | None:
        return (self.metavar or "", self.help) if self.help else None

    def get_usage_pieces(self, ctx: Any) -> list[str]:
        return [self.metavar or ""]


class _Command(TyperCommand):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        for parameter in self.params:
            if isinstance(parameter, TyperArgument):
                parameter.__class__ = _Argument
            elif what := _STATES.get((self.name or "", parameter.name or "")):
                vars(parameter)["help"] = f"Only in these states: {', '.join(KINDS[what][0])}."


def complete(commands: typer.Typer, prefix: str = "") -> typer.Typer:
    for command in commands.registered_commands:
        name = prefix + (command.name or getattr(command.callback, "__name__", ""))
        command.cls, command.epilog = _Command, example(f"{name} {_EXAMPLES[name]}")
    return commands


def example(arguments: str) -> str:
    return f"\b\nExample:\n  dataprovider {arguments}"
