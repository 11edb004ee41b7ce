"""The plugin that runs a program, to validate a file or after ingestion."""

import os
import re
import shlex
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from dataprovider.batches import current_stop
from dataprovider.errors import Problem
from dataprovider.formats.options import Duration
from dataprovider.plugins.arguments import File, Product
from dataprovider.plugins.hooks import Plugin, hookimpl

_PLACEHOLDER = re.compile(r"\{(file|product)\}")
_LONGEST_REASON = 2000


class Command(Plugin, name="command"):
    """Runs a program, with no shell. Its standard error is the reason if it fails."""

    _calls_other_code = True
    command: list[str] = Field(min_length=1)
    timeout: Duration = 60
    exit_codes: list[int] = [0]
    _folder: Path = PrivateAttr(default_factory=Path)

    @field_validator("command", mode="before")
    @classmethod
    def _split(cls, value: Any) -> Any:
        return shlex.split(value) if isinstance(value, str) else value

    @model_validator(mode="after")
    def _run_beside_the_configuration(self, info: ValidationInfo) -> "Command":
        self._folder = (info.context or {}).get("folder", self._folder)
        return self

    @hookimpl
    def validate_file(self, file: File) -> str | None:
        return self._run(file=file.location)

    @hookimpl
    def post_process(self, product: Product) -> None:
        # The program may delete the files that it is given, so it gets only safely archived ones.
        calls: Iterable[dict[str, str]]
        if self._mentions("product") and not self._mentions("file"):
            calls = [{}]
        else:
            calls = ({"file": str(file.path)} for file in product.files if file.is_archived())
        for values in calls:
            if reason := self._run(product=product.name, **values):
                raise Problem(reason)

    def _mentions(self, placeholder: str) -> bool:
        return any(f"{{{placeholder}}}" in word for word in self.command)

    def _arguments(self, values: dict[str, str]) -> list[str]:
        """Returns the command line, with the placeholders filled in.

        A file's path is absolute, so no program can mistake it for an option. A product's name
        could be mistaken for one, and then this raises Problem.
        """
        words = list(self.command)
        if "file" in values and not self._mentions("file"):
            words.append("{file}")
        if values.get("product", "").startswith("-") and any(
            word.startswith("{product}") for word in words
        ):
            raise Problem("the product's name would read as an option. Write --name={product}")
        return [_PLACEHOLDER.sub(lambda at: values.get(at[1], at[0]), word) for word in words]

    def _wait(self, process: "subprocess.Popen[bytes]") -> int:
        """Returns the exit status. It waits in short steps, to notice a request to stop."""
        deadline = time.monotonic() + self.timeout
        while (left := deadline - time.monotonic()) > 0.1:
            with suppress(subprocess.TimeoutExpired):
                return process.wait(0.1)
            current_stop().check()
        return process.wait(max(left, 0))

    def _run(self, **values: str) -> str | None:
        """Runs the program. Returns None if it succeeds, or else the reason why it failed."""
        arguments = self._arguments(values)
        with tempfile.TemporaryFile() as errors:
            try:
                process = subprocess.Popen(
                    arguments,
                    cwd=self._folder,
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=errors,
                    start_new_session=True,  # This lets its children be killed with it.
                )
            except OSError as error:
                raise Problem(f"cannot run {arguments[0]}: {error.strerror}") from None
            try:
                status = self._wait(process)
            except BaseException as error:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()
                if isinstance(error, subprocess.TimeoutExpired):
                    return f"{arguments[0]} timed out after {self.timeout:g}s"
                raise
            if status in self.exit_codes:
                return None
            errors.seek(0)
            said = errors.read(_LONGEST_REASON).decode(errors="replace").strip()
            return said or f"{arguments[0]} ended with status {status}"
