"""An acknowledgement must not stand beside content that is not archived."""

from collections.abc import Callable

from dataprovider import events
from dataprovider.config.chain import Chain
from dataprovider.errors import cause
from dataprovider.plugins.arguments import File
from dataprovider.plugins.builtin.tidying import Acknowledge


def withdraw(chain: Chain, file: File) -> None:
    """At the first sign of a change."""
    _for_each(chain, file, Acknowledge.withdraw)


def reinstate(chain: Chain, file: File) -> None:
    """It has the same bytes after all."""
    _for_each(chain, file, Acknowledge.reinstate)


def _for_each(chain: Chain, file: File, act: Callable[[Acknowledge, File], None]) -> None:
    for step in chain.post_process:
        try:
            if isinstance(step.plugin, Acknowledge):
                act(step.plugin, file)
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError as error:
            text = f"Its acknowledgement cannot be changed: {cause(error)}"
            events.warning("acknowledgement.stuck", text, path=file.location)
