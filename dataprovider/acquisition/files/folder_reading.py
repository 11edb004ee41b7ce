"""Reads folders that are taken whole, and judges each by its manifests."""

from collections import Counter
from collections.abc import Callable

from dataprovider.acquisition.files import tree
from dataprovider.acquisition.files.candidate import Candidate, Verdict, undecided
from dataprovider.acquisition.files.entry import Findings
from dataprovider.acquisition.files.inventory import Member
from dataprovider.acquisition.files.manifests import Expectations
from dataprovider.acquisition.files.stock import Changing, Stock
from dataprovider.acquisition.states import FileState
from dataprovider.acquisition.workplace import Bench
from dataprovider.errors import Problem, Unavailable
from dataprovider.names import as_text, first_few
from dataprovider.plugins.arguments import Folder
from dataprovider.sources import writers

_MOST_MISSING, _MOST_WRONG = 1000, 100  # that are named


def hold_back_the_unfit(batch: list[Candidate]) -> None:
    """For what the names in a folder show."""
    for candidate in undecided(batch):
        folder = candidate.file
        if isinstance(folder, Folder) and folder.is_too_large:
            reason = (
                f"it has more than {tree.MOST_FILES:,} files or sub-folders, the limit "
                "for one product. Pack it as a zip or a tar, or have `folders` match its parts"
            )
            candidate.conclude(FileState.INVALID, reason)
        elif isinstance(folder, Folder) and folder.unfinished:
            reason = (
                f"waiting for the upload of {folder.unfinished} to end. If that is a file like any "
                "other, set `unfinished`"
            )
            candidate.try_later(FileState.IN_PROGRESS, reason)


def pass_over_unchanged(batch: list[Candidate], bench: Bench) -> None:
    hold_back_the_unfit(batch)
    known = [it for it in batch if it.acquired and not it.acquired.found.hold_it_back]
    _each(known, bench, _compare)


def read(batch: list[Candidate], bench: Bench) -> None:
    _each(batch, bench, _judge)


def _each(
    batch: list[Candidate], bench: Bench, step: Callable[[Bench, Stock, Candidate], None]
) -> None:
    for candidate in undecided(batch):
        entry, stock = candidate.entry, None
        try:
            stock = Stock(bench, candidate)
            source = bench.sources[entry.root]
            written = (it for it in stock.tree.files if source.has_a_writer(f"{entry.path}/{it}"))
            if (path := next(written, None)) is None:
                step(bench, stock, candidate)
                continue
            candidate.try_later(FileState.IN_PROGRESS, writers.IS_OPEN.format(path))
        except Changing:
            candidate.look_again(bench.chain.settle)
        except Unavailable:
            raise
        except (OSError, Problem) as error:
            candidate.fail(error)
        if stock:  # so that what has been read is not read again
            entry.inventory = stock.inventory(None).to_bytes()


def _compare(bench: Bench, stock: Stock, candidate: Candidate) -> None:
    old = stock.before.members
    if (
        stock.members.keys() == old.keys()
        and all(member.size == old[path].size for path, member in stock.members.items())
        # Once its AIP is deleted, the files that we removed are nowhere.
        and not (stock.has_come_back and stock.gone() and not stock.archived_as)
    ):
        stock.read(lambda path: (old[path].checksums or {}).keys())
        _conclude(stock, candidate, Findings(), stock.before.checked)


def _judge(bench: Bench, stock: Stock, candidate: Candidate) -> None:
    for path in stock.gone() if not stock.archived_as else ():
        del stock.members[path]
    expected = _expectations(bench, stock, candidate)
    if expected.listed or not (expected.awaited or expected.faults):  # else more is yet to be asked
        stock.read(
            lambda path: expected.algorithms_for(path) if _is_at_hand(bench, stock, path) else set()
        )
    name = candidate.file.name
    missing = [path for path in expected.listed if path not in stock.members]
    wrong = []
    for path, member in stock.members.items():
        if not _is_at_hand(bench, stock, path):
            missing.append(path)
        elif difference := expected.difference(path, member):
            if member.is_gone:  # it is yet to be delivered again
                missing.append(path)
            else:
                wrong.append(f"{path} {difference}")
    lacking = [as_text(f"{name}/{path}") for path in (*expected.awaited, *sorted(missing))]
    if len(lacking) > _MOST_MISSING:
        lacking[_MOST_MISSING:] = [
            f"{len(lacking) - _MOST_MISSING:,} more files of {as_text(name)}"
        ]
    findings = Findings(missing=lacking, fault=_fault(name, sorted(wrong), expected.faults))
    checked = as_text(expected.in_words(name, stock.members)) if expected.listed else None
    _conclude(stock, candidate, findings, checked)


def _is_at_hand(bench: Bench, stock: Stock, path: str) -> bool:
    """Another ingest cannot supply its copy of a file that we removed."""
    return bench.archive is not None or not stock.members[path].is_gone


def _expectations(bench: Bench, stock: Stock, candidate: Candidate) -> Expectations:
    """By the manifests on the disk, or failing those, by the ones that we removed."""
    steps, gone = bench.chain.manifests_of(candidate.entry.kind), set(stock.gone())

    def asked(without: set[str]) -> Expectations:
        files = {path: stock.file(path) for path in stock.members if steps and path not in without}
        return Expectations(steps, candidate.local, files, [*stock.members, *stock.tree.litter])

    expected = asked(without=gone)
    if expected.awaited and gone and bench.archive:
        expected = asked(without=set())
    for path in expected.listed.keys() & stock.tree.litter.keys() - stock.members.keys():
        stock.take(path)
    if expected.are_whole:
        _follow_the_manifests(stock.members, expected)
    return expected


def _follow_the_manifests(members: dict[str, Member], expected: Expectations) -> None:
    """A file that we removed leaves if its own manifest has a successor which does not list it.

    That is the same manifest again, or others that list most of the same files.
    """
    before = Counter(it.listed_by for it in members.values())
    again = Counter(it.listed_by for path, it in members.items() if path in expected.listed)
    succeeded = {it for it in before if it in expected.manifests or 2 * again[it] > before[it]} - {
        None
    }
    for path, member in list(members.items()):
        if path in expected.listed:
            member.listed_by = expected.listed[path][0].manifest
        elif path not in expected.manifests and not succeeded.isdisjoint((path, member.listed_by)):
            member.listed_by = None
            if member.is_gone:
                del members[path]


def _fault(name: str, wrong: list[str], faults: list[str]) -> str | None:
    parts = []
    if wrong:
        more = f"; and {len(wrong) - _MOST_WRONG:,} more" if len(wrong) > _MOST_WRONG else ""
        parts.append(f"wrong files in {name}: {'; '.join(wrong[:_MOST_WRONG])}{more}")
    if faults:
        parts.append(f"a fault in {name}: {first_few(faults)}")
    return as_text(". And ".join(parts)) or None


def _conclude(stock: Stock, candidate: Candidate, findings: Findings, checked: str | None) -> None:
    entry, acquired, inventory = candidate.entry, candidate.acquired, stock.inventory(checked)
    findings = findings._replace(files=len(stock.members), left_out=len(stock.left_out()))
    entry.checksum, entry.inventory = inventory.digest, inventory.to_bytes()
    entry.findings = findings.to_bytes()
    if acquired and acquired.checksum == entry.checksum:
        was = acquired.found
        if (list(was.missing), was.fault) == (list(findings.missing), findings.fault):
            candidate.verdict = Verdict.SAME_BYTES
            acquired.removed |= stock.has_come_back  # so it is cleared away again
    else:
        candidate.compare_with_the_withdrawn([entry.checksum])
