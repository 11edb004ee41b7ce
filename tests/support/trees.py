"""Folders to deliver, and what a folder holds."""

import hashlib
import os

FOLDERS = {"files": {"product": {"paths": ["incoming"], "folders": "*.zarr"}}}

STORE = {
    ".zgroup": b"{}",
    "ice/.zarray": b"shape of ice",
    "ice/.zattrs": b"{}",
    "ice/0": b"chunk of ice",
    "time/.zarray": b"shape of time",
    "time/.zattrs": b"{}",
    "time/0": b"chunk of time",
    "spare/inner": None,
}


def lay_out(folder, tree):
    """None stands for an empty folder."""
    for path, content in tree.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        if content is None:
            (folder / path).mkdir(exist_ok=True)
        else:
            (folder / path).write_bytes(content)
    return folder


def tree_of(folder):
    return {
        str(it.relative_to(folder)): it.read_bytes() if it.is_file() else None
        for it in folder.rglob("*")
        if it.is_file() or not os.listdir(it)
    }


def sums(tree, algorithm="md5", form="{sum}  {path}\n"):
    return "".join(
        form.format(sum=hashlib.new(algorithm, content).hexdigest(), path=path)
        for path, content in tree.items()
        if content is not None
    ).encode()


def bag(payload, version="1.0", algorithm="sha256"):
    data = {f"data/{path}": content for path, content in payload.items()}
    tags = {
        "bagit.txt": f"BagIt-Version: {version}\nTag-File-Character-Encoding: UTF-8\n".encode(),
        "bag-info.txt": f"Payload-Oxum: {sum(map(len, data.values()))}.{len(data)}\n".encode(),
        f"manifest-{algorithm}.txt": sums(data, algorithm),
    }
    return tags | {f"tagmanifest-{algorithm}.txt": sums(tags, algorithm)} | data


def safe(files, algorithm="MD5"):
    objects = "".join(
        f"""<dataObject ID="o{number}"><byteStream size="{len(content)}">
        <fileLocation locatorType="URL" href="./{path}"/>
        <checksum checksumName="{algorithm}">{hashlib.new(algorithm.lower().replace("-", "_"), content).hexdigest().upper()}</checksum>
        </byteStream></dataObject>"""
        for number, (path, content) in enumerate(files.items())
    )
    manifest = f'<x:XFDU xmlns:x="urn:ccsds:schema:xfdu:1"><dataObjectSection>{objects}</dataObjectSection></x:XFDU>'
    return {"manifest.safe": manifest.encode()} | files
