"""Reads and loads the site's plugin files, which are in `plugins/` beside chains.yaml.

The files are first imported in a child process. A file that crashes or hangs there is never run in
the calling process.
"""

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

# An import is reported as slow after the first number of seconds, and is ended after the second.
_SLOW, LONGEST_IMPORT = 5, 120


def plugin_files(folder: Path) -> PluginFiles:
    """Returns the path and the current source of each plugin file.

    Workers are given these sources, so that they all run the same code until a reload. If a file
    cannot be read, or its import crashes or hangs, its source is replaced by a statement that
    raises the reason.
    """
    found = {}
    for path in sorted((folder / "plugins").glob("[!._]*.py")):
        try:
            found[path] = path.read_bytes()
        except OSError as error:
            found[path] = f"raise OSError({error.errno}, {error.strerror!r})".encode()
    while found and (fatal := _first_fatal(found)):
        path, how = fatal
        # The source is kept as comments, since the registry searches it for the plugins' names.
        as_comments = (b"# " + line for line in found[path].splitlines())
        found[path] = b"\n".join([f"raise ImportError({how!r})".encode(), *as_comments])
    return tuple(found.items())


def load_file(path: Path, source: bytes) -> ModuleType:
    """Runs a plugin file's source as a module. Raises BadInput if that fails.

    Cached bytecode is never used, so that an edit always takes effect.
    """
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
    """Returns the first file whose import crashes or hangs, with the reason, or else None.

    A child process imports the files in order, and writes a byte to a pipe after each one.
    """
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
    """Waits for the child to write or exit. Returns False if the import takes too long."""
    with selectors.DefaultSelector() as answer:
        answer.register(descriptor, selectors.EVENT_READ)
        if answer.select(min(_SLOW, LONGEST_IMPORT)):
            return True
        print(as_line(f"Still importing {path}, for {LONGEST_IMPORT}s at most."), file=sys.stderr)
        return bool(answer.select(LONGEST_IMPORT - _SLOW))


def _import_each(files: dict[Path, bytes], progress: int) -> NoReturn:
    """Imports the files in the forked child, and writes a byte to `progress` after each one."""
    try:
        os.setpgid(0, 0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        quiet = os.open(os.devnull, os.O_RDWR)
        for stream in range(3):
            os.dup2(quiet, stream)
        os.dup2(progress, 3, inheritable=False)
        os.closerange(4, 4096)  # The child must not hold a service's locks and connections.
        for path, source in files.items():
            signal.alarm(LONGEST_IMPORT + 1)  # This ends the child if its parent has died.
            with suppress(BadInput):
                load_file(path, source)
            os.write(3, b".")
    finally:
        os._exit(0)
