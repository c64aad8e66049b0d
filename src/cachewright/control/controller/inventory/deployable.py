"""What a scenario may say when real caches are to run it."""

from collections.abc import Sequence

from cachewright.control.controller.inventory.managers import as_managed
from cachewright.control.protocol.orders import hosts_of
from cachewright.errors import InputError, quote, some
from cachewright.forecast.registry import forecast_named
from cachewright.model.naming import SIGNATURE
from cachewright.model.notices import Notices
from cachewright.model.tenant import Tenant
from cachewright.scenario.methods import method_names
from cachewright.scenario.tenants import AUTH
from cachewright.settings.model import Settings
from cachewright.simulation.strategies.registry import LIVE_DEFAULT, STRATEGIES

_DEPLOYABLE = [name for name, strategy in STRATEGIES.items() if strategy.deployable]


def as_deployed(settings: Settings, tenants: Sequence[Tenant], notices: Notices) -> Settings:
    """Refuse what nginx can't do, and settle the URL rule, so that what is predicted is what runs."""
    if settings.outages is not None:
        raise InputError("outages is simulation only: neither the lab nor the controller takes caches down. Remove it.")
    strategy = settings.strategy if "strategy" in settings.model_fields_set else (LIVE_DEFAULT,)
    if len(strategy) != 1 or strategy[0] not in _DEPLOYABLE:
        raise InputError(f"strategy = {quote(','.join(strategy))}: real caches run one of {', '.join(_DEPLOYABLE)}.")
    usual = {"routing": "proxy", "policy": "lru", "mapping": "anycast", "catchment": None, "costs": None, "min_uses": 1}
    for key, only in usual.items():
        if (value := getattr(settings, key)) != only:
            fix = f"Use --{key} {only}." if only else "Remove it."
            raise InputError(f"{key} = {quote(value)} is simulation only: nginx can't run it. {fix}")
    if settings.max_utilisation is not None and not STRATEGIES[strategy[0]].can_pin:
        notices.warn(f"max_utilisation is set, but {strategy[0]} can't steer. Use auto to keep to it.")
    method_names(settings)  # These refuse a misspelt name, which would otherwise fail only the replans.
    if settings.forecast is not None:
        forecast_named(settings.forecast)
    if settings.within_region:
        raise InputError(
            "within_region is simulation only: real caches go to the nearest pin in any region. Remove it."
        )
    if settings.reactive_share == "sweep":
        raise InputError("reactive_share = 'sweep' needs hindsight. Give the share that it picked, or adaptive.")
    hosts = hosts_of(tenants).values()
    auths: set[str] = {host.auth for host in hosts} or {settings.auth or ""}
    silent = "" if all(auths) else some(host.name for host in hosts if not host.auth) or "these URLs"
    shortens = [key for key in ("query", "strip") if getattr(settings, key) not in (None, "keep")]
    if silent and shortens:
        raise InputError(
            f"{shortens[0]} leaves part of a URL out of the cache key. If that part is a signature, the caches would "
            f"serve paid content to anyone. Say how requests for {silent} are authorised: set auth to "
            f"{', '.join(AUTH)}, in the scenario or in `tenants`. Or keep whole URLs."
        )
    if settings.query is None:
        notices.note("query is not set, so the caches keep whole URLs, query and all; so does the prediction.")
    if settings.query in (None, "keep") and "secure_link" in auths:
        settings = settings.with_signature(SIGNATURE)
    deployed = {"strategy": strategy, "query": settings.query or "keep", "deployable": True, "plan_delay": 0.0}
    return as_managed(settings.model_copy(update=deployed), notices)
