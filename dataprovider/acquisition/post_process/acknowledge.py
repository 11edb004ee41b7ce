"""Withdraws a file's acknowledgement while the file has content that is not archived."""

from contextlib import suppress

from dataprovider import events
from dataprovider.config.chain import Chain
from dataprovider.errors import cause
from dataprovider.plugins.builtin.tidying import Acknowledge, withdrawn_as
from dataprovider.sources.source import Source


def withdraw(chain: Chain, source: Source, location: str) -> None:
    """Hides the file's acknowledgement. Call this at the first sign that the file has changed."""
    _rename_each(chain, source, location, is_withdrawal=True)


def reinstate(chain: Chain, source: Source, location: str) -> None:
    """Restores the acknowledgement. Call this if the file turns out to have the same bytes."""
    _rename_each(chain, source, location, is_withdrawal=False)


def _rename_each(chain: Chain, source: Source, location: str, is_withdrawal: bool) -> None:
    for step in chain.post_process:
        if not isinstance(step.plugin, Acknowledge):
            continue
        usual = step.plugin.location_for(location, source.root)
        old, new = (usual, withdrawn_as(usual)) if is_withdrawal else (withdrawn_as(usual), usual)
        try:
            # Not every source can rename. An acknowledgement is an empty file, so write a new one
            # and remove the old one.
            if (item := source.look(old)) and not item.size:
                with suppress(PermissionError):
                    source.write(new, b"")
                source.remove(old)
        except FileNotFoundError:
            continue
        except OSError as error:
            text = f"Its acknowledgement cannot be changed: {cause(error)}"
            events.warning("acknowledgement.stuck", text, path=location)
