"""The agreed pins, and what the peers say that they hold → the orders that a controller would have given."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence

from cachewright.control.protocol.orders import PEERS_TRIED, Orders, Pin, Server, pools_by_host
from cachewright.control.protocol.sharing import own_part, sharing_with
from cachewright.model.arrays import NONE
from cachewright.model.network import Network
from cachewright.model.tenant import SHARED, host_of
from cachewright.routing.pcf import PathComputation


def amended(
    given: Orders, network: Network, pins: Sequence[Pin], holdings: Mapping[str, Collection[str]], live: Collection[str]
) -> Orders:
    """Put the whole site's `pins` in the orders. Of a server that isn't in `holdings`, only the controller knows."""
    assert given.terms is not None
    servers = tuple(
        server.model_copy(update={"is_usable": server.is_sound and server.name in live})
        if server.name in holdings or server.name == given.name
        else server
        for server in given.servers
    )
    routes = _routes(given, network, servers, holdings)
    pools = pools_by_host(given.tenants)
    pinned = defaultdict[str, float](float)
    pins = [pin for pin in pins if host_of(pin.title) in pools]
    for pin in pins:
        pinned[pools[host_of(pin.title)]] += pin.size
    if given.terms.from_peers:
        pins = [pin.model_copy(update={"peer": routes[pin.title][0]}) if pin.title in routes else pin for pin in pins]
    own = tuple(own_part(given.name, sharing_with(given.server(given.name), servers), pins, given.capacity))
    # Its part of a site's pins is only about its share, and the reactive part takes up the difference.
    shrink = min(1.0, (given.capacity - sum(pin.size for pin in own)) / (sum(given.reactive.values()) or 1))
    return given.model_copy(
        update={
            "servers": servers,
            "parents": tuple(_parents(given.site, network, servers)),
            "routes": routes,
            "pins": own,
            "reactive": {pool: space * shrink for pool, space in given.reactive.items()},
            "pin_room": {pool: room if pool == SHARED else pinned[pool] for pool, room in given.pin_room.items()},
        }
    )


def _parents(site: str, network: Network, servers: Sequence[Server]) -> Iterator[str]:
    """Yield the usable parents. The controller's list lacks those that were down when it last spoke."""
    names = network.topology.nodes
    node = names.index(site)
    while (node := int(network.parent[node])) != NONE:
        if network.has_cache[node] and any(server.site == names[node] and server.is_usable for server in servers):
            yield names[node]


def _routes(
    given: Orders, network: Network, servers: Sequence[Server], holdings: Mapping[str, Collection[str]]
) -> dict[str, tuple[str, ...]]:
    """Return each title's nearest other sites. A site holds what any of its usable servers does."""
    held = defaultdict[str, set[str]](set)
    for server in servers:
        if server.is_usable and server.site != given.site:
            as_ordered = (title for title, sites in given.routes.items() if server.site in sites)
            held[server.site].update(holdings.get(server.name, as_ordered))
    names = network.topology.nodes
    routes = dict[str, tuple[str, ...]]()
    for node in PathComputation(network).nearest_first(names.index(given.site)):
        for title in held[names[node]]:
            routes[title] = (*routes.get(title, ()), names[node])[:PEERS_TRIED]
    return dict(sorted(routes.items()))
