"""Gives the source of each scan path of a chain."""

from dataprovider.batches import Stop
from dataprovider.config.settings import Config
from dataprovider.sources.disk import Disk
from dataprovider.sources.server import ServerSource
from dataprovider.sources.source import Source
from dataprovider.sources.spool import Spool


class Sources(dict[str, Source]):
    """Maps each scan path to its source. A path on no configured server gets a `Disk`."""

    def __init__(self, config: Config, chain: str, stop: Stop) -> None:
        self.servers = {
            root: ServerSource(settings, Spool(config.work_dir, chain, root), stop)
            for root, settings in config.chain(chain).remote_paths.items()
        }
        super().__init__(self.servers)

    def __missing__(self, root: str) -> Source:
        return self.setdefault(root, Disk(root))
