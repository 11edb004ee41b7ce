"""Looks again at files that the ledger has, to learn whether they have changed or gone."""

from collections import defaultdict
from contextlib import suppress

from dataprovider.acquisition.folders.summary import WholeFolders
from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.run import Run
from dataprovider.acquisition.sources import Sources
from dataprovider.acquisition.states import FileState
from dataprovider.acquisition.validation import companions
from dataprovider.places import is_remote
from dataprovider.plugins.arguments import File
from dataprovider.sources.source import NOTHING_THERE, Item, Look, Sort, Source

# The result of a look is the file in its present state, or the failure, or None if it has gone.
Found = File | OSError | None


def at(run: Run, known: list[Entry]) -> list[Found]:
    """Returns the result of a look at each entry's path, in the order of the entries.

    If the chain has lost an entry's kind or scan path, the file counts as gone.
    """
    sources = Sources(run.config, run.name, run.stop)
    configured = [entry for entry in known if is_configured(run, entry)]
    of_files = [entry for entry in configured if not run.chain.files[entry.kind].folders]
    looks = _looks_at(sources, of_files)
    found: list[Found] = []
    for entry in known:
        run.stop.check()
        if not is_configured(run, entry):
            found.append(None)
        elif run.chain.files[entry.kind].folders:
            found.append(_folder(run, sources[entry.root], entry))
        else:
            found.append(_file(sources[entry.root], entry, looks[entry.path]))
    return found


def with_news(run: Run, failed: list[Entry]) -> list[Entry]:
    """Returns the failed entries whose files have gone, or whose companions have changed."""
    sources = Sources(run.config, run.name, run.stop)
    looks = _looks_at(sources, failed)
    # A server that was removed from chains.yaml cannot be asked, so its files count as gone.
    news = {
        entry.id for entry in failed if is_remote(entry.root) and entry.root not in sources.servers
    }
    news |= {entry.id for entry in failed if looks[entry.path] is None}
    rejected = defaultdict(list)
    for entry in failed:
        if entry.state == FileState.INVALID and isinstance(looks[entry.path], Item):
            rejected[entry.root, entry.kind].append(entry)
    for (root, kind), alike in rejected.items():
        if endings := companions.endings_of(run.chain, kind):
            with suppress(OSError):  # The scan of this path will report the error.
                stamps = companions.stamps_at(
                    sources[root], [entry.path for entry in alike], endings
                )
                news |= {entry.id for entry in alike if stamps[entry.path] != entry.companions}
    return [entry for entry in failed if entry.id in news]


def is_configured(run: Run, entry: Entry) -> bool:
    """Returns whether the chain still has the entry's kind, and that kind its scan path."""
    kind = run.chain.files.get(entry.kind)
    return kind is not None and entry.root in kind.roots


def _looks_at(sources: Sources, known: list[Entry]) -> dict[str, Look]:
    by_root = defaultdict(list)
    for entry in known:
        by_root[entry.root].append(entry.as_file())
    return {
        path: look
        for root, files in by_root.items()
        for path, look in sources[root].look_again(files).items()
    }


def _file(source: Source, entry: Entry, look: Look) -> Found:
    if not isinstance(look, Item):
        return look
    if look.sort != Sort.FILE:
        return None
    # An unchanged file keeps the size and times that the scan saw. A look may give more precise
    # ones than a listing, and the file would then seem to have changed.
    is_as_seen = source.is_as_seen(look, seen := entry.as_file())
    return seen if is_as_seen else File(entry.path, entry.root, *look.stamp)


def _folder(run: Run, source: Source, entry: Entry) -> Found:
    try:
        try:
            whole = WholeFolders(run.config, run.name, entry.kind, entry.root)
            return whole.folder_at(source, entry.path, run.stop)[0]
        except OSError as error:
            if error.errno not in NOTHING_THERE:
                raise
            source.look(entry.path)  # This raises if the whole scan path is away.
            return None
    except OSError as error:
        return error
