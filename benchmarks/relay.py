"""A TCP relay on loopback that delays all bytes, as the network to a distant server does.

    python -m benchmarks.relay PORT SECONDS

It prints the port on which it listens. SECONDS is the time of a round trip.
"""

import asyncio
import sys
import time
from contextlib import suppress

_CHUNK = 1024**2
_MOST_IN_FLIGHT = 64  # So many chunks may be on their way in each direction.


async def _pass_on(reader, writer, delay):
    on_the_way = asyncio.Queue(_MOST_IN_FLIGHT)

    async def receive():
        with suppress(OSError):
            while data := await reader.read(_CHUNK):
                await on_the_way.put((time.monotonic() + delay, data))
        await on_the_way.put((time.monotonic() + delay, b""))

    receiving = asyncio.create_task(receive())
    with suppress(OSError):
        while True:
            arrival, data = await on_the_way.get()
            await asyncio.sleep(arrival - time.monotonic())
            if not data:
                break
            writer.write(data)
            await writer.drain()
    receiving.cancel()
    writer.close()


async def _serve(port, round_trip):
    async def relay(from_client, to_client):
        await asyncio.sleep(round_trip)  # A real connection begins with a handshake.
        from_server, to_server = await asyncio.open_connection("127.0.0.1", port, limit=_CHUNK)
        await asyncio.gather(
            _pass_on(from_client, to_server, round_trip / 2),
            _pass_on(from_server, to_client, round_trip / 2),
        )

    server = await asyncio.start_server(relay, "127.0.0.1", 0, limit=_CHUNK)
    print(server.sockets[0].getsockname()[1], flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(_serve(int(sys.argv[1]), float(sys.argv[2])))
