"""The files of `plugins/`, beside chains.yaml. One that would take the process down is left out."""

import os
import selectors
import signal
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import NoReturn

from dataprovider.errors import BadInput, cause
from dataprovider.names import as_line

PluginFiles = tuple[tuple[Path, bytes], ...]

_SLOW, LONGEST_IMPORT = 5, 120  # seconds


def plugin_files(folder: Path) -> PluginFiles:
    """As they are now. Workers are given these, so that all run the same code until a reload."""
    found = {}
    for path in sorted((folder / "plugins").glob("[!._]*.py")):
        try:
            found[path] = path.read_bytes()
        except OSError as error:
            found[path] = f"raise OSError({error.errno}, {error.strerror!r})".encode()
    while found and (fatal := _first_fatal(found)):
        path, how = fatal
        as_comments = (b"# " + line for line in found[path].splitlines())  # its names are of use
        found[path] = b"\n".join([f"raise ImportError({how!r})".encode(), *as_comments])
    return tuple(found.items())


def load_file(path: Path, source: bytes) -> ModuleType:
    """Runs the source itself, never a cached compilation, so that an edit always counts."""
    module = ModuleType(f"dataprovider_site_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        line = lines[-1] if lines else getattr(error, "lineno", 1)
        raise BadInput(f"{path}:{line}: this plugin file does not load: {cause(error)}") from error
    return module


def _first_fatal(files: dict[Path, bytes]) -> tuple[Path, str] | None:
    """Has a process of its own import them. It writes a byte after each."""
    ours, theirs = os.pipe()
    if not (pid := os.fork()):
        _import_each(files, theirs)
    os.close(theirs)
    try:
        for path in files:
            if not _answers_in_time(ours, path):
                return path, f"importing it takes more than {LONGEST_IMPORT}s"
            if not os.read(ours, 1):
                return path, "importing it crashes the process"
    finally:
        os.close(ours)
        for kill in (os.killpg, os.kill):
            with suppress(OSError):
                kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
    return None


def _answers_in_time(descriptor: int, path: Path) -> bool:
    with selectors.DefaultSelector() as answer:
        answer.register(descriptor, selectors.EVENT_READ)
        if answer.select(min(_SLOW, LONGEST_IMPORT)):
            return True
        print(as_line(f"Still importing {path}, for {LONGEST_IMPORT}s at most."), file=sys.stderr)
        return bool(answer.select(LONGEST_IMPORT - _SLOW))


def _import_each(files: dict[Path, bytes], progress: int) -> NoReturn:
    try:
        os.setpgid(0, 0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        quiet = os.open(os.devnull, os.O_RDWR)
        for stream in range(3):
            os.dup2(quiet, stream)
        os.dup2(progress, 3, inheritable=False)
        os.closerange(4, 4096)  # a service's locks and connections
        for path, source in files.items():
            signal.alarm(LONGEST_IMPORT + 1)  # in case its parent has gone
            with suppress(BadInput):
                load_file(path, source)
            os.write(3, b".")
    finally:
        os._exit(0)
