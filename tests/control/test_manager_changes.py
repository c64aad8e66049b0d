"""Live managers under orders that change. The test stands in for nginx and for the agent."""

import asyncio
import hashlib
import json
import struct
from pathlib import Path

import pytest
from lone_managers import rates_of

from cachewright.control.node.cooperation.cooperator import Cooperator, open_manager
from cachewright.control.node.manager.service import Service
from cachewright.control.node.peering.transport import Transport
from cachewright.control.node.storage.cache_files import cache_files
from cachewright.control.node.storage.copies import copy_of
from cachewright.control.node.storage.disks import Disk
from cachewright.control.node.storage.keeper import Keeper
from cachewright.control.protocol.fields import label_of
from cachewright.control.protocol.orders import Cooperation, Orders, Server
from cachewright.errors import CachewrightError
from cachewright.model.naming import Naming, TitleKeys
from cachewright.model.tenant import SHARED, Host, Tenant

BLOCK, NORTH = 4096, "North 1"
FILMS, NEWS = ([f"{host}/{number}.ts" for number in range(5)] for host in ("films.example", "news.example"))


def orders_for(name, servers=("a", NORTH), leases=(), hosts=("films.example", "news.example")):
    """Each tenant has room for five files, in a pool of its own or in the shared one."""
    tenants = [Tenant(name=h, hosts=[Host(name=h, origin="127.0.0.1:9")], has_lease=h in leases) for h in hosts]
    between = [[int(one != other) for other in servers] for one in servers]
    return Orders(
        name=name,
        site=f"site {name}",
        generation=1,
        tenants=tenants,
        naming=Naming(),
        servers=[Server(name=each, site=f"site {each}", address="127.0.0.1:9") for each in servers],
        parents=(),
        capacity=0,
        reactive=dict.fromkeys(leases, 5 * BLOCK) | {SHARED: 5 * BLOCK * (len(hosts) - len(leases))},
        pin_room={},
        slice=1,
        cooperation=Cooperation(members=servers, between=between, to_origin=[5] * len(servers), sync=60),
        peer_secret="secret",
    )


class Cache:
    def __init__(self, orders):
        self.folder, self.orders = Path(orders.name), orders
        self.folder.mkdir()
        self.start()

    def start(self):
        disk = Disk(self.folder, "shared", is_state_folder=True, state="ok", size=1e9)
        self.service = Service(Keeper(self.folder, 2), self.orders, [disk])
        manager = open_manager(self.folder, self.orders)
        self.cooperator = self.service.cooperator = Cooperator(manager, self.service.keeper, self.orders, lambda: 100.0)

    async def restart(self, orders):
        await self.service.keeper.save()
        self.cooperator.close()
        self.service.keeper.close()
        self.orders = orders
        self.start()

    def miss(self, url, forwarded="own"):
        """Returns the step, its target, the miss as it is forwarded, and the offer."""
        return self.service.answer([f"miss\t{forwarded}\t\t{url}".encode()]).decode().rstrip("\n").split("\t")

    def store(self, url, offer=None):
        name, key = hashlib.md5(url.encode()).hexdigest(), f"\nKEY: {url}\n".encode()
        offer = offer or self.miss(url)[3]
        path = self.folder / "reactive/shared" / name[-2:] / name
        path.parent.mkdir(parents=True, exist_ok=True)
        start = 336 + len(key)
        path.write_bytes(struct.pack("@NqqqqqIHHH", 5, *[0] * 7, start, start).ljust(336) + key + b"body")
        self.service.answer([f"stored\tstate\t{offer}\t4\t\t\t0\t{url}".encode()])

    def on_disk(self):
        return sorted(file.url for file in cache_files(self.folder / "reactive"))

    def rates(self):
        urls = [copy_of(url.encode(), TitleKeys()).id for url in FILMS + NEWS]
        return [rates_of(self.cooperator._manager, [url], 200)["a"] for url in urls]


@pytest.fixture
def caches():
    """By name. They get each other's messages."""
    return {}


@pytest.fixture
def run(caches, monkeypatch):
    async def take(body):
        _, recipient, _ = json.loads(body[32:].partition(b"\n")[0])
        try:
            caches[recipient].cooperator.peers.receive(body)
        except (KeyError, CachewrightError):
            return 403
        return 204

    async def finish():
        async with asyncio.timeout(30):  # A test that fails may leave a chore running.
            while others := asyncio.all_tasks() - {asyncio.current_task()}:
                await asyncio.wait(others)

    def post(transport, address, body):
        return asyncio.run_coroutine_threadsafe(take(body), runner.get_loop()).result()

    monkeypatch.setattr(Transport, "post", post)
    with asyncio.Runner() as runner:
        yield runner.run
        runner.run(finish())


async def delivered(caches):
    while deliveries := {task for cache in caches.values() for task in cache.cooperator.peers.deliveries}:
        await asyncio.wait(deliveries)


async def sync(caches):
    await delivered(caches)
    for cache in caches.values():
        cache.cooperator.peers.announce(100.0)
    await delivered(caches)
    for cache in caches.values():
        cache.cooperator.peers.hear()


@pytest.mark.parametrize("restarts", [False, True], ids=["running", "restarted"])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {"leases": ["films.example"]}),
        ({"leases": ["films.example"]}, {}),
        ({"leases": ["films.example"]}, {"leases": ["news.example"], "servers": ["new", "a"]}),
        (
            {"leases": ["news.example"]},
            {"leases": ["a.example", "news.example"], "hosts": ["news.example", "a.example", "films.example"]},
        ),
    ],
    ids=["a lease is given", "a lease ends", "a lease and a server change hands", "a tenant takes the first lease"],
)
def test_a_full_cache_loses_no_copy_and_no_rate(caches, run, before, after, restarts):
    async def play():
        cache = caches["a"] = Cache(orders_for("a", **before))
        for url in FILMS + NEWS:
            cache.store(url)
        await sync(caches)
        rates = cache.rates()
        cache.orders = orders_for("a", **after)
        if restarts:
            await cache.restart(cache.orders)
        else:
            cache.service.follow(cache.orders)
        await cache.cooperator.reconcile()
        assert (cache.on_disk(), cache.rates(), min(rates) > 0) == (FILMS + NEWS, rates, True)
        expected = cache.orders.reactive | ({"a.example": 0} if "hosts" in after else {})
        assert (cache.cooperator._manager.used, cache.cooperator.status().files) == (expected, 10)
        cache.service.follow(cache.orders.model_copy(update={"reactive": dict.fromkeys(expected, 0)}))
        assert cache.on_disk() == []

    run(play())


def test_a_file_that_comes_during_a_sync_is_kept(caches, run):
    async def play():
        cache = caches["a"] = Cache(orders_for("a", servers=["a"]))
        offer = cache.miss(FILMS[0])[3]
        cache.cooperator.sync(100.0, gathering=60)
        cache.store(FILMS[0], offer)
        assert cache.on_disk() == FILMS[:1]

    run(play())


def test_a_lease_that_is_too_small_is_kept_to_once_its_files_are_found(run):
    async def play():
        cache = Cache(orders_for("a"))
        for url in FILMS + NEWS:
            cache.store(url)
        orders = orders_for("a", leases=["films.example"])
        cache.service.follow(orders.model_copy(update={"reactive": orders.reactive | {"films.example": 2 * BLOCK}}))
        await cache.cooperator.reconcile()
        assert cache.on_disk()[2:] == NEWS

    run(play())


def test_neighbouring_versions_find_each_others_copies(caches, run):
    async def play():
        later = {"servers": ["new", NORTH, "a"], "leases": ["films.example"]}
        a = caches["a"] = Cache(orders_for("a"))
        north, new = (caches.setdefault(name, Cache(orders_for(name, **later))) for name in (NORTH, "new"))
        for cache, url in zip((a, north, new), FILMS, strict=False):
            cache.store(url)
        await sync(caches)
        assert north.miss(FILMS[0])[:2] == ["holder", "a"]
        assert a.miss(FILMS[1])[:2] == ["holder", label_of(NORTH)]
        assert a.miss(FILMS[2])[0] == "upward"
        assert [cache.cooperator.status().peers for cache in (a, north, new)] == [1, 2, 1]
        a.service.follow(orders_for("a", **later))
        await sync(caches)
        assert a.miss(FILMS[2])[:2] == ["holder", "new"]

    run(play())


@pytest.mark.parametrize(
    ("forwarded", "step"),
    [
        (f"stranger:{label_of(NORTH)}:a:1", ["holder", label_of(NORTH)]),
        (f"{label_of(NORTH)}:stranger:a:1", ["upward", ""]),
        (f"{label_of(NORTH)}::stranger:1", ["upward", ""]),
        ("1,-1,0,1", ["upward", ""]),
    ],
    ids=["asker", "holder", "relay", "protocol 2"],
)
def test_what_is_unknown_in_a_forwarded_miss_is_passed_over(run, forwarded, step):
    async def play():
        cache = Cache(orders_for("a"))
        cache.miss(FILMS[0])
        *decided, _, offer = cache.miss(FILMS[0], forwarded)
        cache.store(FILMS[0], offer)
        assert (decided, cache.on_disk()) == (step, FILMS[:1])

    run(play())
