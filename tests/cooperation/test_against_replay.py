"""Managers that stand alone, driven request by request over the plain simulator's routes, do what the replay does."""

import io
import math

import networkx as nx
import numpy as np
import pytest
from lone_managers import holds
from plain_replay import MONDAY, SYNC, TTL, Bill, World, pieces_of

from cachewright import load_scenario, replay
from cachewright.cooperation.manager import File, Manager, Region
from cachewright.cooperation.rates import Unheard, expect


class Network:
    def __init__(self, world):
        self.world, self.bill, self.ids = world, Bill(world), {}
        self.nodes = sorted({world.home(site) for site in world.graph})
        distance = dict(nx.shortest_path_length(world.graph, weight="cost"))
        self.between = [[distance[one][other] for other in self.nodes] for one in self.nodes]
        self.to_origin = [world.cost(world.way(node, None)[0], True) for node in self.nodes]
        stores, tenants = world.stores(1, "lru"), "ab" if world.lease else "b"
        self.space = {node: {tenant: stores[node, tenant].capacity for tenant in tenants} for node in self.nodes}
        region = Region(self.nodes, self.between, self.to_origin)
        self.managers = {node: Manager(node, region, self.space[node]) for node in self.nodes}
        self.disks = {node: {} for node in self.nodes}  # URL → pool, size and expiry, as an agent would keep them.

    def sync(self, now):
        messages = [manager.compose(now) for manager in self.managers.values()]
        for manager in self.managers.values():
            assert not manager.hear(messages, now)

    def play(self):
        last = None
        for now, site, item, sent, offset, size in self.world.requests:
            if last is not None and now // SYNC != last // SYNC:
                self.sync((last // SYNC + 1) * SYNC)
            pool, last = self.world.tenant[item] if self.world.lease else "b", now
            ttl, hits = TTL if item in self.world.expiring else math.inf, []
            for key, length, part in pieces_of(item, sent, offset, size):
                url, title = (self.ids.setdefault(name, 2**62 + 7919 * len(self.ids)) for name in (key, item))
                hits.append(self.serve(site, File(url, title, pool), length, part, now, ttl))
            self.bill.totals["hits"] += all(hits)
        return self.bill

    def serve(self, site, file, size, sent, now, ttl):
        world, home = self.world, self.world.home(site)
        own, trust = self.managers[home], True
        own.count([file], now, sent / size)
        if holds(own, file.url, now):
            self.bill.carry(site, world.way(site, home)[0], sent, False)
            return True
        route = self.route(own, file, now, trust)
        if route.holder is not None and not holds(self.managers[route.holder], file.url, now):
            route = self.route(own, file, now, trust := False)
        target, relay = route
        stops, nodes = world.stops(site, target, "proxy")
        if relay not in (None, *dict(stops)):
            stops, to_relay = world.stops(site, relay, "proxy")
            onward, rest = world.stops(relay, target, "proxy")
            stops, nodes = stops + [(node, to_relay + passed[1:]) for node, passed in onward], to_relay + rest[1:]
        missed, server = [], target
        for node, passed in stops:
            if holds(self.managers[node], file.url, now):
                server, nodes = node, passed
                break
            missed.append((node, passed))
        self.bill.carry(site, nodes, sent, server is None)
        expires = now + ttl if server is None else self.disks[server][file.url][2]
        up_to_relay = [*dict(missed), relay][: [*dict(missed), relay].index(relay) + 1] if relay else []
        source, kept_after = server, nodes
        for node, passed in reversed(missed):
            details = {"expires": expires, "share": sent / size, "asker": home, "source": source, "trust": trust}
            if self.keep(node, file, size, now, details | {"may_evict": node in up_to_relay}):
                source, kept_after = node, passed
        if kept_after is not nodes:
            self.bill.carry(site, nodes[len(kept_after) - 1 :], size - sent, server is None)
        return server is not None

    def route(self, manager, file, now, trust):
        return manager.route(file, now, trust=trust)

    def keep(self, node, file, size, now, details):
        kept, disk = self.managers[node].admit(file, size, now, **details), self.disks[node]
        for url in self.managers[node].take_evicted():
            del disk[url]
        if kept:
            disk[file.url] = file.pool, size, details["expires"]
        for pool, space in self.space[node].items():
            assert sum(bulk for own, bulk, _ in disk.values() if own == pool) <= space
        return kept


def world_of(seed):
    """No two requests come at once, since messages can't tell which of two sites was first."""
    world = World(seed)
    world.requests = [(MONDAY + 3.25 * number, *rest) for number, (_, *rest) in enumerate(world.requests)]
    return world


@pytest.mark.parametrize("seed", range(8))
def test_managers_do_what_the_replay_does(seed):
    world = world_of(seed)
    Network(world).play().check(replay(load_scenario(**world.keys()), "cooperative"), "cooperative")


def test_a_restored_manager_carries_on_alike():
    class Restarting(Network):
        def serve(self, site, file, size, sent, now, ttl):
            if now % 200 < 3:
                node = self.world.home(site)
                np.savez(saved := io.BytesIO(), **self.managers[node].state())
                self.managers[node] = Manager.restore(np.load(io.BytesIO(saved.getvalue())))
            return super().serve(site, file, size, sent, now, ttl)

    assert Restarting(world_of(1)).play().totals == Network(world_of(1)).play().totals


@pytest.mark.parametrize("seed", range(4))
def test_no_store_overflows_however_late_the_messages(seed):
    class Unreliable(Network):
        def sync(self, now):
            post.extend(manager.compose(now) for manager in self.managers.values())
            for manager in self.managers.values():
                manager.hear([post[number] for number in rng.integers(len(post), size=4)], now)

    rng, post, region = np.random.default_rng(seed), [], Unreliable(world_of(seed + 1))
    assert region.play().totals["hits"] > 100  # `keep` has checked each disk after each admission.


@pytest.mark.parametrize("seed", range(3))
def test_a_miss_is_routed_as_the_definitions_say(seed):
    """Only the sites' rates are the product's."""

    class Checking(Network):
        def sync(self, now):
            super().sync(now)
            for manager in self.managers.values():
                listed[manager.name] = {url for url in self.disks[manager.name] if holds(manager, url, 0)}
                prices[manager.name] = manager.snapshot(now).prices

        def route(self, manager, file, now, trust):
            me, route = manager.name, manager.route(file, now, trust=trust)
            holders = [peer for peer in listed if peer != me and trust and file.url in listed[peer]]
            rows = zip(self.nodes, self.between, self.to_origin, strict=True)
            cost = {site: dict(zip(self.nodes, row, strict=True)) | {None: origin} for site, row, origin in rows}
            assert route.holder == min([*holders, None], key=cost[me].__getitem__)

            def traffic(servers):
                return sum(
                    rate * min(row[each] for each in servers) for rate, row in zip(rates, cost.values(), strict=True)
                )

            rates, own = rates_at(manager, file, now), manager._by_pool(manager._holdings.stores["price"][manager._me])
            surplus = {
                cache: traffic([*holders, None]) - traffic([*holders, None, cache]) - price[file.pool]
                for cache, price in (prices | {me: own}).items()
                if cost[me][cache] + cost[cache][route.holder] == pytest.approx(cost[me][route.holder])
            } | {None: 0}
            assert surplus[route.relay] == pytest.approx(max(surplus.values()), abs=1e-12)
            relayed.append(route.relay not in (me, None))
            return route

    listed, prices, relayed = {}, {}, []
    Checking(world_of(seed)).play()
    assert any(relayed)


def rates_at(manager, file, now):
    holdings, row = manager._holdings, manager._directory.known([file.url])[0]
    asked, store = (
        holdings.asked[: holdings.tally[0]["asked"]],
        holdings.stores[manager._me, manager._pools.number(file.pool)],
    )
    unheard = Unheard(manager._me, float(asked["wholes"][asked["url"] == row].item()), now)
    rates = np.zeros(len(holdings.stores))
    expect(manager._board.rates, row, now, unheard, store["pace"] / 2, rates)  # No store here has over 32 copies.
    return rates
