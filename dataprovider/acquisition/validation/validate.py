"""Runs a chain's `validate` plugins on files."""

from dataprovider.acquisition.ledger import samples
from dataprovider.acquisition.ledger.candidate import Candidate, Verdict, undecided
from dataprovider.acquisition.states import FileState
from dataprovider.acquisition.validation import companions
from dataprovider.batches import Stop
from dataprovider.config.chain import Chain
from dataprovider.errors import Problem
from dataprovider.plugins.arguments import NotYet
from dataprovider.plugins.builtin.validators import Readable
from dataprovider.plugins.step import Step


def has_validators(chain: Chain, kind: str) -> bool:
    """Tells whether any plugin judges these files. Reading a file shows that it is `readable`."""
    steps = chain.validators + chain.files[kind].validators
    return not all(isinstance(step.plugin, Readable) for step in steps)


def validate(batch: list[Candidate], chain: Chain, stop: Stop, will_be_read: bool = True) -> None:
    """Validates a batch of files, which are all of one kind. A file that passes gets no verdict.

    `will_be_read` is False if the caller will not read the files afterwards, as in a dry run.
    """
    kind = chain.files[batch[0].entry.kind]
    steps = chain.validators + kind.validators
    if will_be_read and not has_validators(chain, batch[0].entry.kind):
        return
    endings = companions.endings_of(chain, batch[0].entry.kind)
    for candidate in undecided(batch):
        stop.check()
        candidate.local.declared_mime_type = kind.mime_type
        candidate.local.was_acquired_before = bool(
            candidate.acquired and not candidate.acquired.found.hold_it_back
        )
        candidate.local._spent = candidate.acquired.companions if candidate.acquired else None
        candidate.local._spent_in_vain = candidate.entry.spent or ""
        # A companion may arrive or change at any moment. So a file that does not pass keeps the
        # stamps from before the validation, and a file that passes has them taken again after it.
        candidate.entry.companions = companions.companions_of(candidate.local.location, endings)
        _judge(candidate, steps)
        if candidate.verdict == Verdict.RECORD:
            candidate.entry.sample = samples.of(candidate.entry)
        if endings and candidate.verdict is None:
            candidate.entry.companions = companions.companions_of(candidate.local.location, endings)


def _judge(candidate: Candidate, steps: list[Step]) -> None:
    try:
        for step in steps:
            if reason := step.reason(file=candidate.local):
                candidate.conclude(FileState.INVALID, reason)
                return
    except NotYet as wait:
        candidate.try_later(FileState.IN_PROGRESS, str(wait))
    except Problem as failure:
        candidate.fail(failure)
