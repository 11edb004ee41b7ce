"""SIPs as an outside client writes them."""

import hashlib
import json


def content(path, data_type="RAWDATA", algorithm="MD5", **members):
    data = path.read_bytes() if path.is_file() else b""
    data_object = {
        "regardsDataType": data_type,
        "filename": path.name,
        "locations": [{"url": path.as_uri()}],
        "checksum": hashlib.new(algorithm.replace("-", ""), data).hexdigest(),
        "algorithm": algorithm,
    }
    syntax = {"mimeType": "application/octet-stream"}
    return {"dataObject": data_object | members, "representationInformation": {"syntax": syntax}}


def sip(provider_id, *contents, tags=(), describe=None, **members):
    properties = {
        "contentInformations": [it if isinstance(it, dict) else content(it) for it in contents],
        "pdi": {"contextInformation": {"tags": list(tags)}},
        "descriptiveInformation": describe or {},
    }
    feature = {"type": "Feature", "id": provider_id, "ipType": "DATA", "geometry": None}
    return feature | {"properties": properties} | members


def metadata(**members):
    return {
        "sessionOwner": "client",
        "session": "first",
        "ingestChain": "DefaultProcessingChain",
        "storages": [{"pluginBusinessId": "Local"}],
    } | members


def collection(*sips, **members):
    return {"type": "FeatureCollection", "metadata": metadata(**members), "features": list(sips)}


def submit(home, *sips, status=0, **members):
    home.write("collection.json", json.dumps(collection(*sips, **members)))
    return home.json("submit", "collection.json", status=status)


def data_objects(aip):
    return [entry["dataObject"] for entry in aip["properties"]["contentInformations"]]


def described(aip):
    return aip["properties"]["descriptiveInformation"]
