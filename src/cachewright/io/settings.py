"""Every key of a scenario. This one model gives the TOML keys, the flags and the Python keywords."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from cachewright.errors import InputError, quote, suggest
from cachewright.io import setting_types as kinds
from cachewright.io.names import sentence
from cachewright.io.setting_types import Flag, one_of

_ALTERNATIVES = (("topology", "costs"), ("logs", "demand"))


def _key(default: Any, description: str) -> Any:
    return Field(default=default, description=description)


class _Keys(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True, arbitrary_types_allowed=True)


class NetworkKeys(_Keys):
    """Network"""

    topology: kinds.TopologySource = _key(None, "GraphML, GML, node-link JSON, CSV source,target, or a topohub name")
    link_cost: kinds.Word = _key("hops", "hops (the default), km, or the name of a link column")
    costs: kinds.TableFile = _key(None, "instead of a topology: CSV site,node,cost")
    origin: kinds.NodeNames = _key((), "nodes through which the origin is reached (default: the most central)")
    origin_cost: kinds.Number = _key(None, "cost from those nodes to the origin (default: one average link)")
    nodes: kinds.TableFile = _key(None, "CSV node,capacity[,parent,egress]")
    capacity: kinds.SpaceAmount = _key(None, "of each node not in nodes: 500, 2TB, or 1% of the catalogue")
    sites: kinds.TableFile = _key(None, "CSV node,role: only edges have caches, and origins are the origin")
    routing: Annotated[str, one_of("proxy", "path"), Flag("proxy|path")] = _key("proxy", "how replayed requests travel")
    mapping: Annotated[str, one_of("anycast", "service-point", "dns"), Flag("anycast|service-point|dns")] = _key(
        "anycast", "requests go to the nearest copy, the nearest service point, or the one nearest their resolver"
    )
    resolvers: kinds.CountOrTable = _key(None, "CSV node[,site] of DNS resolvers, or how many to site")
    catchment: kinds.Duration = _key(
        None, "multicast the responses to requests that come within this time of the first"
    )
    multicast: kinds.Multicast = _key((), "what is multicast (default: all three)")


class LogKeys(_Keys):
    """Logs"""

    logs: kinds.LogPaths = _key((), "log or trace files, folders or globs; - is standard input")
    log_format: kinds.Text = _key(None, "your nginx log_format string (default: told from the content)")
    log_fields: kinds.FieldNames = _key({}, "where JSON, W3C or nginx logs keep a field, as in url=request.uri")
    site_from: kinds.SiteFrom = _key(None, "how a request gets its site (default: column, else file)")
    exclude_clients: kinds.Prefixes = _key((), "prefixes of your own caches, whose misses would count twice")
    query: kinds.Query = _key(None, "what a URL keeps of its query (default: drop)")
    strip: kinds.Regex = _key(None, "the part of a path to ignore, such as a session token")


class DemandKeys(_Keys):
    """Demand"""

    key: kinds.Regex = _key(None, "its groups name the item that a path belongs to")
    rules: kinds.TableFile = _key(None, "CSV pattern,ttl,pin: freshness, and what may not be pinned")
    objects: kinds.TableFile = _key(None, "CSV item,url,size: the catalogue's files")
    demand: kinds.TableFile = _key(None, "instead of logs: CSV or Parquet site,item,requests[,weight]")
    period: kinds.Interval = _key(None, "the time that the demand covers, for link utilisation (default: the logs')")
    items: kinds.TableFile = _key(None, "CSV item,size[,tenant]")
    synthetic: kinds.Switch = _key(False, "say in the results that the traffic is synthetic")


class PlanningKeys(_Keys):
    """Planning"""

    method: kinds.Methods = _key(
        "certified",
        "certified (the default), greedy, local, ilp, parallel, gps, holistic, clustered or partial; A,B compares them",
    )
    leases: kinds.Leases = _key({}, "total space that a tenant may use over all caches")
    previous: kinds.TableFile = _key(None, "CSV node,item: what the caches hold now")
    fill_weight: kinds.Number = _key(None, "weight of the traffic that loads new copies (default: 1 with previous)")
    fill_budget: kinds.SpaceAmount = _key(None, "the most that one replan may load")
    gap: kinds.Share = _key(None, "stop at this proven gap, as 0.01 or 1% (default for certified: 0.5%)")
    time_limit: kinds.Duration = _key(None, "stop searching after this long, with the best plan so far")
    prices: kinds.TableFile = _key(None, "an earlier prices.csv to start from (default: the one beside previous)")
    alpha: kinds.Share = _key(None, "minimise Claeys et al.'s objective, with this weight on the ingress link")
    objective: Annotated[str, one_of("cost", "basic"), Flag("cost|basic")] = _key("cost", "basic ignores fills")
    sweep: kinds.Sweep = _key((), "also plan at these capacities: 1TB,2TB or 0.5x,2x (alone: 0.25x to 4x)")
    selection: kinds.Switch = _key(False, "write selection.csv: which cache serves each site and item")
    scheduler: kinds.Address = _key(None, "the address of a Dask scheduler to spread the work over")
    seed: kinds.Whole = _key(0, "for whatever is random")


class MethodKeys(_Keys):
    """The papers' methods"""

    partition: Annotated[str | None, one_of("k-split", "k-medoids"), Flag("k-split|k-medoids")] = _key(
        None, "plan each region by itself, with any method"
    )
    regions: kinds.Count = _key(None, "how many regions")
    bloom: kinds.ErrorRate = _key(None, "parallel: send updates as Bloom filters with this rate of false positives")
    coordination: kinds.PlainShare = _key(0.5, "partial: the share of each cache that greedy plans (default: 0.5)")
    clusters: kinds.Clusters = _key(None, "clustered: how many, auto, search, or an earlier clusters.csv")
    clustering: Annotated[str, one_of("euclidean", "k-split"), Flag("euclidean|k-split")] = _key(
        "euclidean", "clustered: how items are grouped"
    )
    base_method: kinds.Name = _key("greedy", "clustered: the method that places the clusters (default: greedy)")
    gamma: kinds.Number = _key(None, "clustered: the seconds that one gain takes to compute (default: measured)")


class ForecastKeys(_Keys):
    """Forecast"""

    forecast: kinds.Choice = _key(
        None, "plan for the coming period, by claeys, ema or pooled (replay's default: claeys)"
    )
    replan: kinds.Period = _key(86_400.0, "the length of that period, and the time between replans (default: 1d)")
    history: kinds.Interval = _key(None, "claeys's window for popularity, or ema's half-life (default: 3d)")
    releases: kinds.TableFile = _key(None, "CSV item,time[,requests]: upcoming releases that are known")


class ReplayKeys(_Keys):
    """Replay"""

    strategy: kinds.Choices = _key(
        ("none", "lru", "lcd", "hybrid", "auto"),
        "none, lru, lcd, edge-lru, proactive, hybrid, auto, foresight (default: none,lru,lcd,hybrid,auto)",
    )
    warmup: kinds.Duration = _key(None, "time from the first request that isn't counted (default: the first quarter)")
    policy: Annotated[str, one_of("lru", "lfu", "fifo", "sieve", "s3-fifo"), Flag("NAME")] = _key(
        "lru", "how the reactive part evicts: lru (the default), lfu, fifo, sieve or s3-fifo"
    )
    reactive_share: kinds.ReactiveShare = _key(None, "hybrid's λ: a share (default: 0.41), sweep or adaptive")
    fill_from: kinds.FillSources = _key(
        (), "where pins may load from besides the origin (default: auto alone uses all)"
    )
    fill_window: kinds.DailyWindow = _key(None, "the time of day, in UTC, in which pins may load: 02:00-06:00")
    fill_rate: kinds.Rate = _key(None, "the most that each cache may load, such as 2Gbps")
    plan_delay: kinds.Delay = _key(0.0, "how long a plan takes, while the old one serves: a time, or measured")
    slice: kinds.PositiveSize = _key(2.0**20, "caches keep ranges in slices of this size (default: 1MiB)")
    deployable: kinds.Switch = _key(False, "let auto choose only what nginx can run")


class LiveKeys(_Keys):
    """Real caches"""

    agents: kinds.TableFile = _key(None, "CSV node,address: where the other caches reach each cache")
    tenants: kinds.TableFile = _key(None, "CSV host,origin[,auth,auth_url,secret,fill_token]")
    auth: Annotated[str | None, one_of("public", "secure_link", "auth_request"), Flag("NAME")] = _key(
        None, "how requests are authorised, where tenants doesn't say: public, secure_link or auth_request"
    )


class Settings(NetworkKeys, LogKeys, DemandKeys, PlanningKeys, MethodKeys, ForecastKeys, ReplayKeys, LiveKeys):
    @classmethod
    def read(cls, values: Mapping[str, Any], source: str = "", folder: Path = Path()) -> Self:
        """Check keys from one source. Their paths are relative to `folder`."""
        prefix = f"{source}: " if source else ""
        given = {key: value for key, value in values.items() if value is not None}
        for key, value in values.items():
            if key not in cls.model_fields:
                table = isinstance(value, dict) and any(inner in cls.model_fields for inner in value)
                hint = f"A scenario is flat: remove the line [{key}]." if table else suggest(key, cls.model_fields)
                raise InputError(f"{prefix}{quote(key)} is not a key. {hint}")
        for one, other in _ALTERNATIVES:
            if one in given and other in given:
                raise InputError(f"{prefix}{one} and {other} are both set, and each replaces the other. Remove one.")
        try:
            return cls.model_validate(given, context={"folder": folder})
        except ValidationError as errors:
            error = errors.errors()[0]
            key, value = str(error["loc"][0]), error["input"]
            shown = "" if isinstance(value, Mapping) else f" = {quote(value)}"
            raise InputError(sentence(f"{prefix}{key}{shown} {error['msg'].removeprefix('Value error, ')}")) from None

    def replaced_by(self, other: "Settings") -> Self:
        """These settings, with the keys that `other` sets in place of their own."""
        update = {key: getattr(other, key) for key in other.model_fields_set}
        for pair in _ALTERNATIVES:
            for key, displaced in (pair, pair[::-1]):
                if key in update and displaced not in update:
                    update[displaced] = type(self).model_fields[displaced].default
        update |= {key: getattr(self, key) | value for key, value in update.items() if isinstance(value, dict)}
        return self.model_copy(update=update)

    def input_files(self) -> list[Path]:
        values = [value for key in type(self).model_fields for value in _flatten(getattr(self, key))]
        return [value for value in values if isinstance(value, Path)]


def _flatten(value: object) -> tuple[object, ...]:
    return value if isinstance(value, tuple) else (value,)
