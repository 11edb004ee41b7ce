"""Runs stac-api-validator with pystac's own copies of the schemas, and nothing but loopback.

Its arguments are the API's address, a token, a collection and a geometry. It prints each error.
"""

import json
import sys
from pathlib import Path

CLASSES = ["core", "collections", "features", "item-search", "item-search#sort", "features#sort"]
CLASSES += ["item-search#filter", "features#filter"]
refused = []


def only_loopback(event, arguments):
    if event == "socket.getaddrinfo" and arguments[0] != "127.0.0.1":
        refused.append(f"it asked for {arguments[0]}")
        raise OSError(refused[-1])


def main(address, token, collection, geometry):
    sys.addaudithook(only_loopback)
    import pystac
    from pystac.validation.local_validator import get_local_schema_cache
    from stac_api_validator import validations
    from stac_validator import utilities

    files = Path(pystac.__file__).parent / "extensions/json-schema/file/v2.1.0.json"
    extension = json.loads(files.read_text())
    schemas = get_local_schema_cache() | {extension["$id"].rstrip("#"): extension}
    fetch = utilities.fetch_and_parse_file
    utilities.fetch_and_parse_file = lambda url, *more: schemas.get(url) or fetch(url, *more)
    no_queries = validations.QueryConfig(*[None] * len(validations.QueryConfig.__annotations__))
    headers = {"Authorization": f"Bearer {token}"}
    _, errors = validations.validate_api(
        address, CLASSES, collection, geometry, token, None, None, True, no_queries, None, headers
    )
    print(*errors, *refused, sep="\n", end="")


if __name__ == "__main__":
    main(*sys.argv[1:])
