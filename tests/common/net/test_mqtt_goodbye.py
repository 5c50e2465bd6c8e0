import asyncio

from anyk.common.net.mqtt import client, framing


async def test_a_broker_that_still_answers_gets_longer_to_read_the_last_acknowledgements():
    was_read = asyncio.Event()

    async def busy_broker(reader, writer):
        await reader.read(1024)
        writer.write(framing.packet(framing.CONNACK, b"\0\0"))
        await reader.read(1024)
        for _ in range(12):
            writer.write(framing.packet(framing.PUBREL | 2, b"\0\1"))
            await asyncio.sleep(client._GOODBYE_S / 10)
        was_read.set()
        writer.close()

    async with await asyncio.start_server(busy_broker, "127.0.0.1", 0) as server:
        leaving = client.Client("node", None, is_version_5=False)
        await leaving.connect(server.sockets[0].getsockname(), None, None, None)
        await leaving.aclose()
        assert was_read.is_set()
