"""What a repair may read of the servers that stored files came from."""

from collections.abc import Iterator

from dataprovider.acquisition.sources.remote import Remote
from dataprovider.batches import Stop
from dataprovider.config.settings import Config
from dataprovider.names import location_below


def read(config: Config, url: str, size: int, stop: Stop) -> Iterator[bytes]:
    """Only within a scan path, since a client's SIP may name any URL. Raises OSError."""
    for chain in config.chains.values():
        for root, settings in chain.remote_paths.items():
            if location := location_below(root, url):
                yield from Remote(settings, stop).read(location, size)
                return
    raise FileNotFoundError(url)
