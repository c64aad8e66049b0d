"""What a scenario may say when real caches are to run it."""

import re
from collections.abc import Sequence

from cachewright.control.controller.inventory.managers import as_managed
from cachewright.errors import InputError, quote, some
from cachewright.forecast.registry import forecast_named
from cachewright.model.auth import SCHEMES
from cachewright.model.notices import Notices
from cachewright.model.tenant import HOST
from cachewright.scenario.hosts import HostRow, plain_host
from cachewright.scenario.methods import method_names
from cachewright.settings.model import Settings
from cachewright.simulation.strategies.registry import LIVE_DEFAULT, STRATEGIES

_DEPLOYABLE = [name for name, strategy in STRATEGIES.items() if strategy.deployable]


def as_deployed(settings: Settings, hosts: Sequence[HostRow], notices: Notices) -> Settings:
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
    _check_that_no_signature_is_ignored(settings, hosts)
    if settings.domain is not None and not re.fullmatch(HOST, plain_host(settings.domain)):
        raise InputError(f"domain = {quote(settings.domain)} is not a DNS name. Write one such as cdn.isp.example")
    if settings.query is None:
        notices.note("query is not set, so the caches keep whole URLs, query and all; so does the prediction.")
    deployed: dict[str, object] = {
        "strategy": strategy,
        "query": settings.query or "keep",
        "deployable": True,
        "plan_delay": 0.0,
    }
    deployed["domain"] = settings.domain and plain_host(settings.domain)
    return as_managed(settings.model_copy(update=deployed), notices)


def _check_that_no_signature_is_ignored(settings: Settings, hosts: Sequence[HostRow]) -> None:
    for key in ("query", "strip"):
        usual = getattr(settings, key)
        silent = [row.name for row in hosts if not row.auth and (getattr(row, key) or usual) not in (None, "keep")]
        if silent or not (hosts or settings.auth or usual in (None, "keep")):
            raise InputError(
                f"{key} leaves part of a URL out of the cache key. If that part is a signature, the caches would "
                f"serve paid content to anyone. Say how requests for {some(silent) or 'these URLs'} are authorised: "
                f"set auth to {', '.join(SCHEMES)}, in the scenario or in `tenants`. Or keep whole URLs."
            )
