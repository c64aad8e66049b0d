"""One live manager, in a process that imports no more than a real one. Prints its misses for each second of CPU."""

import asyncio
import os
import sys
import time
from pathlib import Path

import numpy as np

from cachewright.control.node.cooperation.service import Service, warm_up
from cachewright.control.protocol.orders import Cooperation, Orders, Server
from cachewright.cooperation.messages import ASKED, FILE, Message
from cachewright.model.naming import Naming
from cachewright.model.tenant import SHARED, Host, Tenant

HOST, FILES, PEERS, PER_TITLE, LENGTH = "tv.example", 1_000_000, 50, 200, 2_000_000


def key(number):
    return b"%s/vod/%d/%d.ts" % (HOST.encode(), number // PER_TITLE, number % PER_TITLE)


async def one_manager():
    """From nginx's lines to the answers. It holds a million files of twice as many, and each peer a tenth of them."""
    rng, now = np.random.default_rng(0), [0.0]
    place = rng.random((PEERS + 1, 2))
    between = np.ceil(8 * np.linalg.norm(place[:, None] - place, axis=2))
    orders = Orders.model_construct(
        site="0",
        name="0",
        servers=[
            Server(name=str(node), site=str(node), address="127.0.0.1:9", is_sound=False) for node in range(PEERS + 1)
        ],
        tenants=[Tenant(name=HOST, hosts=[Host(name=HOST, origin="127.0.0.1:9")])],
        naming=Naming(key="^/vod/([^/]+)/"),
        parents=(),
        peer_secret="",
        reactive={SHARED: FILES * (LENGTH + 2944)},
        cooperation=Cooperation(
            members=map(str, range(PEERS + 1)), between=between.tolist(), to_origin=between[:, 1] + 5, sync=60
        ),
    )
    warm_up()
    service = Service(Path(), 2, orders, lambda: now[0])
    manager, disk, catalogue = service._manager, service._disk, np.zeros(2 * FILES, FILE)
    for number in range(2 * FILES):
        named = disk.name(key(number))
        catalogue[number] = named.file.url, named.file.title
        if number < FILES and manager.adopt(named.file, LENGTH + 2944, 0):
            disk.keep(named)

    def popular(count):
        return (2 * FILES * rng.random(count) ** 3).astype(int)

    for peer in range(1, PEERS + 1):
        counts, asked = np.zeros(20_000, ASKED), catalogue[popular(20_000)]
        for field in FILE.names:
            counts[field] = asked[field]
        counts["requests"] = counts["wholes"] = 1
        held = catalogue[np.unique(popular(FILES // 8))]
        manager.hear([Message(str(peer), 1, 60.0, True, {SHARED: 0}, counts, held, np.zeros(0, np.int64))], 60.0)
    manager.compose(60.0)
    del catalogue
    misses, began = [key(number) for number in FILES + popular(30_000) // 2], time.process_time()
    for missed in misses:
        now[0] = max(now[0], 60) + 1 / 5000
        if offer := service.answer([b"miss\town\t\t" + missed]).split(b"\t")[3].strip():
            service.answer([b"stored\t%s\t%d\t\t\t%s" % (offer, LENGTH, missed)])
    print(len(misses) / (time.process_time() - began))


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    asyncio.run(one_manager())
