"""Guesses the chains for a sample, from its names alone. This module reads no file."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain, takewhile

from wcmatch import glob

from dataprovider.commands.init.sample import ProductFolder, Sample
from dataprovider.formats.json import Json
from dataprovider.names import first_few, last_part
from dataprovider.plugins.globs import Globs

_CHECKSUMS, _MARKERS = (".md5", ".sha256"), (".done", ".ok", ".ready", ".complete", ".fin")
_TYPES = {
    "DESCRIPTION": ".xml .hdr .json .yaml .yml .met .lbl .eef .xfdu",
    "QUICKLOOK_SD": ".png .jpg .jpeg .gif",
    "DOCUMENT": ".txt .pdf .md .html .log",
}
_ENDING = re.compile(r"(\.[A-Za-z]\w{0,7}(?=\.(gz|bz2|xz|zst|Z)$))?\.[A-Za-z0-9]\w{0,7}$")
# A product's files may also differ in their last words, as X_2024_B4.TIF and X_2024.xml do.
_UP_TO_THE_LAST_NUMBER = r"(.*\d{4}[^-_./]*)[-_.][^/]*"

Groups = dict[str, list[str]]  # This has each product's files, by the product's name.


@dataclass
class Guess:
    """One chain."""

    name: str
    files: dict[str, Json]  # These are its kinds of file, without their `paths`.
    products: Groups  # A product that is a folder has that as its one file.
    reasons: list[str]  # Each sentence names one guess.
    settings: Json = field(default_factory=dict)
    companions: list[str] = field(default_factory=list)  # These files are read, and not archived.


def chains_for(sample: Sample) -> list[Guess]:
    guesses = list(_of_folders(sample))
    for guess in (of_files := list(_of_files(sample.files))):
        # The files inside a product's folder must not be taken a second time.
        if inner := [kind["folders"] for own in guesses for kind in own.files.values()]:
            ignored = [".*", "*.tmp", "*.part", "*~", *(it for own in inner for it in own)]
            guess.files = {key: kind | {"ignore": ignored} for key, kind in guess.files.items()}
    guesses += of_files
    base = re.sub(r"[^A-Za-z0-9]+", "_", sample.root.name).strip("_").lower()[:60] or "inbox"
    names = Counter[str]()
    for guess in guesses:
        guess.name = base if len(guesses) == 1 else f"{base}_{guess.name}"
        names[guess.name] += 1
        guess.name += f"_{names[guess.name]}" * (names[guess.name] > 1)
    return guesses


def left_out_by(chains: list[Guess], sample: Sample) -> Iterator[tuple[str, str]]:
    """Yields each file of the sample that these chains would not archive, with the reason."""
    companions = {path for guess in chains for path in guess.companions}
    ignored = Globs(
        it for own in chains for kind in own.files.values() for it in kind.get("ignore", ())
    )
    for path in sample.files:
        if ignored.match(last_part(path), path):
            yield path, "its name is like that of a product's folder"
    if companions:
        first, more = min(companions), f" and {len(companions) - 1:,} more" * (len(companions) > 1)
        yield first + more, "checksum files and markers are read, and are not archived"


# Folders


def _of_folders(sample: Sample) -> Iterator[Guess]:
    by_sign = defaultdict(list)
    for folder in sample.folders:
        by_sign[folder.sign].append(folder)
    for sign, folders in by_sign.items():
        is_alone = len(by_sign) == 1 and not sample.files
        kind: Json = {"folders": _globs_for(folders, sample, is_alone)}
        reasons = [f"A folder that holds {sign} is one product."]
        if is_a_store := "Zarr" in sign:
            kind["whole"] = True
            reasons.append("A store that comes again is taken to be whole.")
        settings = {"manifest": manifest} if (manifest := folders[0].manifest) else {}
        if manifest:
            reasons.append("A folder waits until it has all that its manifest lists.")
        products = {folder.path: [folder.path] for folder in folders}
        name = manifest or ("zarr" if is_a_store else "folders")
        yield Guess(name, {"product": kind}, products, reasons, settings)


def _globs_for(folders: list[ProductFolder], sample: Sample, is_alone: bool) -> list[str]:
    """Returns the widest globs that take these folders, and no other that the sample has."""
    paths = [folder.path for folder in folders]
    others = [*sample.other_folders, *(it.path for it in sample.folders if it.path not in paths)]
    found: list[str] = []
    for path in paths:
        name, above = last_part(path), "*/" * path.count("/")
        ending = os.path.splitext(name)[1]
        widest_first = [
            f"*{ending}" if ending[1:2].isalpha() else None,
            f"{above}*" if is_alone else None,
            glob.escape("".join(takewhile(str.isalpha, name))) + "*"
            if name[:1].isalpha()
            else None,
            above + re.sub(r"\d", "[0-9]", glob.escape(name)),
            glob.escape(path),
        ]
        usable = (it for it in filter(None, widest_first) if not _takes_any(it, others, found))
        found.append(next(usable, glob.escape(path)))
    return list(dict.fromkeys(found))


def _takes_any(pattern: str, paths: list[str], known_to_take_none: list[str]) -> bool:
    if pattern in known_to_take_none:
        return False
    return bool(glob.globfilter(paths if "/" in pattern else list(map(last_part, paths)), pattern))


# Files


def _of_files(files: list[str]) -> Iterator[Guess]:
    files, companions, checks = _without_companions(files)
    guesses = []
    if grouped := _grouped_by_stem(files) or _grouped_by_number(files):
        guesses.append(grouped)
        taken = {path for own in grouped.products.values() for path in own}
        files = [path for path in files if path not in taken]
    if files:
        reason = "Each file is a product by itself."
        kind: Json = {"glob": _globs_of(files)} if guesses or companions else {}
        guesses.append(Guess("files", {"data": kind}, {it: [it] for it in files}, [reason]))
    for guess in guesses:
        own = [path for paths in guess.products.values() for path in paths]
        guess.companions = companions
        for key, kind in guess.files.items():
            matched = own if len(guess.files) == 1 else [it for it in own if _is_of(kind, it)]
            for plugin, what, checked in checks:
                if _holds_for_most(matched, checked):
                    kind.setdefault("validate", []).append(plugin)
                    guess.reasons.append(f"Each file of {key} waits for its {what}.")
        yield guess


def _holds_for_most(files: list[str], checked: set[str]) -> bool:
    """Tells whether half of the files have a companion. The others' may still be on their way."""
    return 2 * len(checked.intersection(files)) >= len(files)


def _is_of(kind: Json, path: str) -> bool:
    return bool(glob.globmatch(last_part(path), kind["glob"]))


def _without_companions(
    files: list[str],
) -> tuple[list[str], list[str], list[tuple[object, str, set[str]]]]:
    """Sets apart the checksum files and the markers, if most files of some ending have one.

    Returns the other files, those companions, and for each sort its plugin, its name and the files
    that have one.
    """
    sorts: list[tuple[object, str, tuple[str, ...]]] = [
        ("checksum_file", "checksum file", _CHECKSUMS)
    ]
    sorts += [
        ({"plugin": "marker_file", "extension": it}, f"marker {it}", (it,)) for it in _MARKERS
    ]
    companions, checks = [], []
    for plugin, what, endings in sorts:
        own = {path for path in files if path.lower().endswith(endings)}
        stems = {os.path.splitext(path)[0] for path in own}
        data = [path for path in files if not path.lower().endswith((*_CHECKSUMS, *_MARKERS))]
        checked = {path for path in data if {path, os.path.splitext(path)[0]} & stems}
        by_ending = defaultdict(list)
        for path in data:
            by_ending[_ending_of(path)].append(path)
        if any(_holds_for_most(alike, checked) for alike in by_ending.values()):
            companions += sorted(own)
            checks.append((plugin, what, checked))
            files = [path for path in files if path not in own]
    return files, companions, checks


def _ending_of(path: str) -> str:
    """Returns a name's ending in lower case, such as `.nc` or `.tar.gz`, or else ""."""
    return _ending_as_written(path).lower()


def _ending_as_written(path: str) -> str:
    found = _ENDING.search(last_part(path), 1)
    return found[0] if found and not found[0][1:].isdecimal() else ""


def _globs_of(files: list[str]) -> list[str]:
    """Returns globs for these files: by their endings, or by their names if they have none."""
    globs = (
        f"*{ending}"
        if (ending := _ending_as_written(path))
        else re.sub(r"\d+", "*", glob.escape(last_part(path)))
        for path in files
    )
    return sorted(set(globs))


def _grouped_by_stem(files: list[str]) -> Guess | None:
    """Groups the files that differ only in their endings, such as a.nc, a.xml and a.nc.png."""
    known = set(files)

    def stem_of(path: str) -> str:
        stem = path.removesuffix(_ending_as_written(path))
        return stem_of(stem) if stem != path and stem in known else stem

    groups = _groups(files, stem_of, lambda path: path[len(stem_of(path)) :])
    endings = {path[len(stem) :] for stem, own in groups.items() for path in own}
    if not groups or "" in endings:
        return None
    in_order = sorted(endings, key=lambda ending: (-len(ending), ending))
    product: Json = {"plugin": "filename", "extensions": in_order}
    if len({last_part(stem) for stem in groups}) < len(groups):  # Two folders have the same names.
        pattern = rf"(.*?)(?:{'|'.join(map(re.escape, in_order))})"
        product = {"plugin": "pattern", "regex": pattern, "name": "{1}", "match": "path"}
    reason = "Files whose names differ only in their endings belong together."
    return _of_groups(groups, product, reason)


def _grouped_by_number(files: list[str]) -> Guess | None:
    def start_of(path: str) -> str:
        return found[1] if (found := re.fullmatch(_UP_TO_THE_LAST_NUMBER, path)) else path

    if not (groups := _groups(files, start_of, _ending_of)):
        return None
    if any(name in own or not all(map(_ending_of, own)) for name, own in groups.items()):
        return None
    product = {"plugin": "pattern", "regex": _UP_TO_THE_LAST_NUMBER, "name": "{1}", "match": "path"}
    reason = "Files whose names agree up to their last long number belong together."
    return _of_groups(groups, product, reason)


def _groups(
    files: list[str], name_of: Callable[[str], str], sort_of: Callable[[str], str]
) -> Groups:
    """Groups the files of each sort of which at least half lie beside a file of another sort."""
    sorts = defaultdict(set)
    for path in files:
        sorts[name_of(path)].add(sort_of(path))
    counts = Counter(map(_ending_of, files))
    together = Counter(_ending_of(path) for path in files if len(sorts[name_of(path)]) > 1)
    groups = defaultdict(list)
    for path in files:
        if 2 * together[_ending_of(path)] >= counts[_ending_of(path)]:
            groups[name_of(path)].append(path)
    # A rare side file, such as one preview among many products, joins the data that it lies beside.
    beside = {_ending_of(path) for path in files if name_of(path) in groups}
    groups.clear()
    for path in (path for path in files if _ending_of(path) in beside):
        groups[name_of(path)].append(path)
    return dict(groups)


def _of_groups(groups: Groups, product: Json, reason: str) -> Guess:
    """Makes a kind of each ending. It is mandatory if every product has it."""
    counts = [Counter(map(_ending_of, own)) for own in groups.values()]
    endings = sorted(
        {ending for own in counts for ending in own}, key=lambda it: (_type_of(it) != "RAWDATA", it)
    )
    if _type_of(endings[0]) != "RAWDATA":  # An image or a text is the data, if nothing else is.
        endings.sort(key=lambda ending: _type_of(ending) == "DESCRIPTION")
    kinds: dict[str, Json] = {}
    by_state = defaultdict[bool, list[str]](list)  # This has the mandatory globs, and the others.
    for ending in endings:
        spellings = _globs_of([it for it in chain(*groups.values()) if _ending_of(it) == ending])
        kind: Json = {"glob": spellings[0] if len(spellings) == 1 else spellings}
        if kinds and _type_of(ending) != "RAWDATA":
            kind["type"] = _type_of(ending)
        if not all(own[ending] for own in counts):
            kind["mandatory"] = False
        if any(own[ending] > 1 for own in counts):
            kind["count"] = {"min": min(filter(None, (own[ending] for own in counts)))}
        key = ending.lstrip(".").replace(".", "_")
        kinds[key] = kind
        by_state[kind.get("mandatory", True)] += spellings
    reasons = [reason]
    for state, is_mandatory in (("mandatory, as every product has it", True), ("optional", False)):
        if globs := by_state[is_mandatory]:
            reasons.append(f"Each of these is {state}: {first_few(globs, 20)}.")
    return Guess("products", kinds, groups, reasons, {"product": product})


def _type_of(ending: str) -> str:
    return next((kind for kind, own in _TYPES.items() if ending in own.split()), "RAWDATA")
