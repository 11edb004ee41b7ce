"""Says which product each file belongs to. A file that gets a name is VALID."""

from dataprovider.acquisition.files.candidate import Candidate, undecided
from dataprovider.acquisition.states import FileState
from dataprovider.config.chain import Chain, FileKind
from dataprovider.errors import Problem
from dataprovider.names import LONGEST_ID, as_text
from dataprovider.plugins.arguments import File


def name_products(batch: list[Candidate], chain: Chain) -> None:
    for candidate in undecided(batch):
        entry = candidate.entry
        kind = chain.files[entry.kind]
        try:
            entry.product = product_name(candidate.file, kind, chain)
            entry.data_type = kind.type
            candidate.conclude(FileState.VALID)
        except Problem as failure:
            candidate.fail(failure)


def product_name(file: File, kind: FileKind, chain: Chain) -> str:
    step = kind.product or chain.product
    name = step(file=file) if step else file.relative_path
    if step and not isinstance(name, str):
        raise step.failure(f"it returned {name!r:.50}, not a product name")
    if not name.strip():
        raise Problem("its product name is blank")
    if len((name := as_text(name)).encode()) > LONGEST_ID:
        raise Problem(f"its product name is longer than {LONGEST_ID} bytes")
    return str(name)
