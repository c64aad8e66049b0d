"""What served pieces cost, and what they load."""

import numpy as np

from cachewright.model.arrays import ORIGIN, Floats
from cachewright.model.compiled import inlined, inner_kernel
from cachewright.routing.ways import Ways
from cachewright.simulation.engine import Served
from cachewright.simulation.pieces import Pieces

BUCKET = 300.0  # Loads are summed over five minutes.
COUNTS = (
    "requests",
    "hits",
    "local_hits",  # Those that the site's own cache served.
    "traffic",
    "hit_traffic",
    "distance",
    "cost",
    "origin_traffic",
    "fill_cost",
    "fill_traffic",
)
REQUESTS, HITS, LOCAL_HITS, TRAFFIC, HIT_TRAFFIC, DISTANCE, COST, ORIGIN_TRAFFIC, FILL_COST, FILL_TRAFFIC = range(10)


def count_totals(ways: Ways, pieces: Pieces, served: Served, tenant_count: int) -> Floats:
    """The counts over all tenants, without the loads."""
    counts = np.zeros((tenant_count, len(COUNTS)))
    count(ways, pieces, served, counts, np.zeros(len(ways.fill)))
    summed: Floats = counts.sum(axis=0)
    return summed


@inner_kernel
def count(ways: Ways, pieces: Pieces, served: Served, counts: Floats, hits_by_node: Floats) -> None:
    """Add to `counts`, by [tenant, count]. A request is a hit if all its pieces are, at their furthest cache."""
    hit, furthest, request_bytes, request_cost = True, -1, 0.0, 0.0
    for row in range(len(pieces.time)):
        stop, tenant, sent = ways.stops[served.stop[row]], pieces.tenant[row], pieces.sent[row]
        # A cache that keeps a piece fetches all of it, however little was asked for.
        extra = max(pieces.size[row] - sent, 0.0)
        cost = sent * stop["cost"] + extra * (stop["cost"] - ways.stops[served.keeper[row]]["cost"])
        request_bytes += sent
        request_cost += sent * stop["cost"]
        if served.refetched[row]:
            hit = False
            cost += (sent + extra) * ways.fill[stop["node"]]
            request_cost += sent * ways.fill[stop["node"]]
            counts[tenant, ORIGIN_TRAFFIC] += sent + extra
        elif stop["node"] == ORIGIN:
            hit = False
            counts[tenant, ORIGIN_TRAFFIC] += sent + extra * (served.keeper[row] != served.stop[row])
        else:
            counts[tenant, HIT_TRAFFIC] += sent
        counts[tenant, COST] += cost
        if furthest < 0 or stop["cost"] > ways.stops[furthest]["cost"]:
            furthest = served.stop[row]
        if pieces.ends_request[row]:
            counts[tenant, REQUESTS] += 1
            counts[tenant, TRAFFIC] += request_bytes
            counts[tenant, DISTANCE] += request_cost / request_bytes if request_bytes else stop["cost"]
            if hit:
                node = ways.stops[furthest]["node"]
                counts[tenant, HITS] += 1
                counts[tenant, LOCAL_HITS] += node == ways.home[pieces.site[row]]
                hits_by_node[node] += 1
            hit, furthest, request_bytes, request_cost = True, -1, 0.0, 0.0


@inner_kernel
def add_loads(ways: Ways, pieces: Pieces, served: Served, first_bucket: int, loads: Floats) -> None:
    """Add to `loads`, by [bucket − first_bucket, carrier]."""
    bucket, bucket_ends = 0, (first_bucket + 1) * BUCKET
    for row in range(len(pieces.time)):
        while pieces.time[row] >= bucket_ends:
            bucket, bucket_ends = bucket + 1, bucket_ends + BUCKET
        stop, sent = ways.stops[served.stop[row]], pieces.sent[row]
        extra = max(pieces.size[row] - sent, 0.0)
        _carry(ways, loads, bucket, stop["first"], served.stop[row], sent)
        if extra and served.keeper[row] != served.stop[row]:
            _carry(ways, loads, bucket, ways.stops[served.keeper[row]]["onward"], served.stop[row], extra)
        if served.refetched[row]:
            if ways.arc_count:
                way = ways.refetch[stop["node"]]
                _carry(
                    ways, loads, bucket, ways.stops[ways.start[way]]["onward"], ways.start[way + 1] - 1, sent + extra
                )
            else:
                loads[bucket, -1] += sent + extra


@inlined
def _carry(ways: Ways, loads: Floats, bucket: int, first: int, stop: int, volume: float) -> None:
    node = ways.stops[stop]["node"]
    for carrier in range(first, ways.stops[stop]["end"]):
        loads[bucket, ways.carriers[carrier]] += volume
    loads[bucket, -1 if node == ORIGIN else ways.arc_count + node] += volume
