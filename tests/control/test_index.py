"""The index, its eviction and its saved form, each beside a plain reference."""

import asyncio
import random
from collections import OrderedDict
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from cachewright.control.node.storage import index as index_module
from cachewright.control.node.storage.catalogue import FILE
from cachewright.control.node.storage.copies import copy_of
from cachewright.control.node.storage.disks import Disk
from cachewright.control.node.storage.index import BLOCK, Index
from cachewright.control.node.storage.keeper import DamagedError, Keeper
from cachewright.control.node.storage.store import Store
from cachewright.control.protocol.orders import Purge
from cachewright.model.naming import TitleKeys, any_title_of, plain_spelling

POOL_OF = {"a.example": "a", "b.example": "", "c.example": ""}
KEY = "^/vod/([^/]+)/"


def disks(*names):
    return [Disk(Path(name).absolute(), "shared", state="ok", size=1e9) for name in names]


def held(store, copies):
    return {copy for copy in copies if store.index.find(copy.id) >= 0}


@pytest.mark.parametrize("first_stamp", [1, 2**32 - 5000], ids=["young", "as its stamps run out"])
def test_each_pool_and_disk_evicts_what_a_plain_lru_would(first_stamp):
    chance = random.Random(0)
    store = Store(Index(), [], 2)
    store.index.clock = first_stamp
    store.set_pools({"a": 3000 * BLOCK, "": 9000 * BLOCK}, POOL_OF)
    store.set_disks(both := disks("one", "two"))
    for disk, blocks in zip(both, (4000, 10_000), strict=True):
        store.disk_budgets[disk.name].space = blocks * BLOCK
    copies = [copy_of(f"{chance.choice(list(POOL_OF))}/{number}".encode(), TitleKeys()) for number in range(12_000)]
    lru = OrderedDict()  # Copy → its pool, its disk and its size.
    used = dict.fromkeys(["a", "", *store.disks], 0)
    for _ in range(20_000):
        copy = copies[int(len(copies) * chance.random() ** 2)]
        if copy in lru:
            lru.move_to_end(copy)
            store.index.touch(store.index.find(copy.id))
            continue
        pool, disk, size = lru[copy] = POOL_OF[copy.host], chance.choice(both).name, chance.randint(1, 5) * BLOCK
        used[pool] += size
        used[disk] += size
        store.add(copy, disk, size - 100)
        for name, budget in ((pool, store.pools[pool]), (disk, store.disk_budgets[disk])):
            store.make_room(budget, 0)
            while used[name] > budget.space:
                *names, freed = lru.pop(next(each for each, about in lru.items() if name in about))
                used |= {each: used[each] - freed for each in names}
    # Scaling the stamps down can only confuse two copies that were used one after the other.
    assert len(held(store, copies) ^ set(lru)) <= (0 if first_stamp == 1 else 0.01 * len(lru))
    assert 3000 < store.index.files == len(held(store, copies))
    found = store.index.find_all(np.array([copy.id for copy in copies]))
    assert found.tolist() == [store.index.find(copy.id) for copy in copies]
    assert sum(store.bytes_by_host().values()) == store.pools["a"].used + store.pools[""].used


def open_keeper(key=KEY):
    keeper = Keeper(Path(), 2)
    keeper.set_keys(TitleKeys(key))
    keeper.store.set_pools({"a": 1e12, "": 1e12}, POOL_OF)
    keeper.set_disks(disks("one"))
    keeper._checked = dict.fromkeys(keeper.store.disks, 0)
    return keeper


def fill(keeper, keys, key=KEY):
    copies = [copy_of(each.encode(), TitleKeys(key)) for each in keys]
    for copy in copies:
        keeper.store.add(copy, *keeper.store.disks, BLOCK)
    asyncio.run(keeper.save())
    return copies


def test_it_is_read_back_whole(monkeypatch):
    monkeypatch.setattr(index_module, "_ROWS_AT_ONCE", 1000)
    with closing(open_keeper()) as keeper:
        copies = fill(keeper, [f"{host}/{number}" for host in POOL_OF for number in range(2000)])
        for copy in copies[::3]:
            keeper.store.remove(keeper.store.index.find(copy.id))
        asyncio.run(keeper.save())
        before = held(keeper.store, copies), keeper.store.bytes_by_host()
    with closing(open_keeper()) as keeper:
        store = keeper.store
        assert (held(store, copies), store.bytes_by_host()) == before
        assert all(store.index.digest(store.index.find(copy.id)) == copy.digest for copy in before[0])
        store.pools["a"].space = 0
        while not store.make_room(store.pools["a"], 0):
            pass
        assert held(store, copies) == {copy for copy in before[0] if copy.host != "a.example"}


@pytest.mark.parametrize("stored_under", [KEY, None], ids=["one key", "the key has changed"])
def test_a_purge_takes_what_a_look_at_every_name_would(stored_under):
    chance = random.Random(1)
    folders = ["vod/dune", "vod/dune2", "vod/%64une", "x/../vod/dune", "vod//other", "live"]
    endings = ["", "?v=1", " bytes=0-9", " origin=https://page vary=1"]
    keys = {f"a.example/{chance.choice(folders)}/{chance.randrange(30)}.ts{chance.choice(endings)}" for _ in range(900)}
    with closing(open_keeper(stored_under)) as keeper:
        left = set(fill(keeper, keys, stored_under))
    with closing(open_keeper()) as keeper:
        for number, purge in enumerate(
            [
                Purge(titles=("a.example/live/1.ts",), prefixes=("a.example/live/1.ts?",)),
                Purge(prefixes=("a.example/vod/other/1",)),
                Purge(prefixes=("a.example/vod/%64une/2",)),
                Purge(titles=("a.example/dune",)),
                Purge(prefixes=("a.example/",)),
            ]
        ):
            named = set()
            for copy in left:
                for url in (copy.url, plain_spelling(copy.url)):
                    if url.startswith(purge.prefixes) or {url, any_title_of(url, TitleKeys(KEY))} & set(purge.titles):
                        named.add(copy)
            asyncio.run(keeper.purge({number: purge}))
            assert held(keeper.store, left) == left - named != left
            left -= named


@pytest.mark.parametrize("part", [0.0, 0.3, 0.6, 0.9])
def test_zeroed_pages_are_never_taken_for_an_index(part):
    with closing(open_keeper()) as keeper:
        fill(keeper, [f"a.example/vod/{number}/1.ts" for number in range(3000)])
    with Path(FILE).open("r+b") as file:
        file.seek(int(part * Path(FILE).stat().st_size) // 4096 * 4096)
        file.write(bytes(2 * 4096))
    with closing(open_keeper()) as keeper:
        try:
            asyncio.run(keeper.purge({1: Purge(prefixes=("a.example/",))}))
            asyncio.run(keeper.save())
        except DamagedError:
            assert not Path(FILE).exists()
        else:
            assert keeper.store.index.files == 0
