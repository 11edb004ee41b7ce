"""The least that asyncssh's SFTP client would cost: it only lists, downloads and hashes.

Our own client stays for as long as this alone misses a limit that holds for a whole run.
"""

import asyncio
import hashlib
import os
import time
from contextlib import AsyncExitStack

import asyncssh

from benchmarks.measuring import Measure

CONNECTIONS, FILES_AT_ONCE = 4, 32


def fetch(tree, port, keys, to=None):
    """Lists the tree, and downloads it if there is a folder to put it in."""
    os.sync()
    started = time.perf_counter()
    assert asyncio.run(_fetch(str(tree.path), port, keys, to)) == tree.files
    os.sync()
    return Measure(time.perf_counter() - started, 0)


async def _fetch(root, port, keys, to):
    async def client():
        options = {"client_keys": [keys / "key"], "known_hosts": str(keys / "hosts")}
        options |= {"encryption_algs": "^aes128-gcm@openssh.com", "compression_algs": None}
        ssh = await stack.enter_async_context(asyncssh.connect("127.0.0.1", port, **options))
        return await ssh.start_sftp_client()

    async def download(sftp):
        while files:
            path, size = files.pop()
            digest = hashlib.md5()
            with (to / str(len(files))).open("wb") as copy:
                async with sftp.open(path, "rb") as file:
                    for _ in range(0, size, 4 * 1024**2):
                        chunk = await file.read(min(size, 4 * 1024**2))
                        digest.update(chunk)
                        copy.write(chunk)

    async with AsyncExitStack() as stack:
        clients = await asyncio.gather(*(client() for _ in range(CONNECTIONS if to else 1)))
        files, folders = [], [root]
        for folder in folders:
            async for name in clients[0].scandir(folder):
                path = f"{folder}/{name.filename}"
                if name.attrs.type == asyncssh.FILEXFER_TYPE_REGULAR:
                    files.append((path, name.attrs.size))
                elif name.filename not in (".", ".."):
                    folders.append(path)
        count = len(files)
        if to:
            await asyncio.gather(*(download(sftp) for sftp in clients * FILES_AT_ONCE))
    return count
