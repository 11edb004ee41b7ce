"""An acknowledgement must not stand beside content that is not archived."""

import os
from contextlib import suppress

from dataprovider import events
from dataprovider.acquisition.sources.remote import Remote
from dataprovider.batches import current_stop
from dataprovider.config.chain import Chain
from dataprovider.errors import cause
from dataprovider.plugins.arguments import File
from dataprovider.plugins.builtin.tidying import Acknowledge, withdrawn_as


def withdraw(chain: Chain, file: File) -> None:
    """At the first sign of a change."""
    _rename_each(chain, file, is_withdrawal=True)


def reinstate(chain: Chain, file: File) -> None:
    """It has the same bytes after all."""
    _rename_each(chain, file, is_withdrawal=False)


def _rename_each(chain: Chain, file: File, is_withdrawal: bool) -> None:
    for plugin in (it.plugin for it in chain.post_process if isinstance(it.plugin, Acknowledge)):
        names = [location := plugin.location_for(file), withdrawn_as(location)]
        old, new = names if is_withdrawal else reversed(names)
        try:
            if settings := chain.remote_paths.get(file.root):
                _rename_on_server(Remote(settings, current_stop()), old, new)
            else:
                os.rename(old, new)
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError as error:
            text = f"Its acknowledgement cannot be changed: {cause(error)}"
            events.warning("acknowledgement.stuck", text, path=file.location)


def _rename_on_server(remote: Remote, old: str, new: str) -> None:
    """Not every server can rename, and the file is empty."""
    if (item := remote.look(old)) and not item.size:
        with suppress(PermissionError):
            remote.touch(new)
        remote.call(lambda server, path: server.remove(path, False), old)
