"""What a repair may read of the servers that stored files came from."""

from collections.abc import Iterator

from dataprovider.acquisition.sources import Sources
from dataprovider.batches import Stop
from dataprovider.config.settings import Config
from dataprovider.places import location_below


def read(config: Config, url: str, size: int, stop: Stop) -> Iterator[bytes]:
    """Reads only within a scan path, since a client's SIP may name any URL. Raises OSError."""
    for chain in config.chains:
        for root, source in Sources(config, chain, stop).servers.items():
            if location := location_below(root, url):
                left = size
                for chunk in source.read(location, 0, size):
                    yield chunk
                    if (left := left - len(chunk)) < 0:
                        return  # It is another file by now, as its checksum will show.
                return
    raise FileNotFoundError(url)
