"""What `check` looks at beyond the configuration itself."""

import os
import time
from collections.abc import Iterator
from pathlib import Path

from dataprovider import clock
from dataprovider.acquisition.sources.folder import check_root
from dataprovider.archive.refusal import Refusal
from dataprovider.config.chain import Chain
from dataprovider.config.settings import Config
from dataprovider.formats.json import Json
from dataprovider.names import as_text
from dataprovider.service.site import Site


def of_chain(config: Config, name: str) -> Json:
    chain = config.chain(name)
    ticks = [time.time()]
    while chain.schedule and chain.active and len(ticks) <= 3:
        ticks.append(chain.schedule.after(ticks[-1]))
    warnings = []
    if len(chain.categories) > 1 and not config.ingest.embedded:
        warnings.append("It has several categories, and REGARDS takes only one from version 2.3.")
    if chain.reference and any(step.name != "acknowledge" for step in chain.post_process):
        warnings.append("With `reference`, no file is deleted, moved or given to a command.")
    if chain.post_process and any(step.name == "sip_file" for step in chain.sip):
        warnings.append("Post-processing sees the SIP file, and not the files that it lists.")
    return {
        "chain": name,
        "active": chain.active,
        "watch": chain.watch,
        "nextRuns": [clock.iso(tick) for tick in ticks[1:]],
        "problems": [as_text(problem) for problem in _folder_problems(config, chain)],
        "warnings": warnings,
    }


def _folder_problems(config: Config, chain: Chain) -> Iterator[str]:
    for root in chain.roots:
        try:
            check_root(config, str(root))
        except OSError as error:
            yield f"{root} cannot be scanned: {error.strerror}."
    for folder in dict.fromkeys(chain.output_folders()):
        if not _is_writable(folder):
            yield f"Post-processing cannot write to {folder}."


def storage_problems(site: Site) -> Iterator[str]:
    for name, settings in site.config.storages.items() if site.config.ingest.embedded else ():
        try:
            site.custody.confirm(name)
        except Refusal as problem:
            yield str(problem)
            continue
        if settings.path and not _is_writable(settings.path):
            yield f"Storage {name} cannot write to {settings.path}."


def check_broker(config: Config) -> None:
    if config.broker:
        from dataprovider.bus.amqp import Broker

        with Broker(config.broker, config.tenant).channel():
            pass


def _is_writable(folder: Path) -> bool:
    """Whether files can be made in it, or it can itself be made."""
    existing = next(it for it in (folder, *folder.parents) if os.path.lexists(it))
    return existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)
