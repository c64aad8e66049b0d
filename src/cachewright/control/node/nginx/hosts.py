"""A host → the data that nginx looks up for its requests. Lua takes a set for a table of its members."""

import base64
import hashlib
import hmac
import math
import re
from collections.abc import Callable, Sequence
from typing import Any
from urllib.parse import urlsplit

from cachewright.control.protocol.fields import label_of
from cachewright.control.protocol.orders import Orders
from cachewright.model.naming import Naming, key_map
from cachewright.model.patterns import portable
from cachewright.model.tenant import Host, Origin

Resolve = Callable[[str], Sequence[str]]  # HOST:PORT → each IP:PORT that it stands for.
Data = dict[str, Any]


def host_data(host: Host, orders: Orders, resolve: Resolve) -> Data:
    own_naming = orders.naming.by_host.get(host.name)
    return {
        "name": host.name,
        "aliases": list(host.aliases),
        "is_served_elsewhere": not host.is_served_at(orders.site) or None,
        "naming": own_naming and naming_data(own_naming),
        "ignores_cookies": host.cookies == "ignore",
        "cors": dict.fromkeys(host.cors, True) or None,
        "default_ttl": _seconds(host.default_ttl),
        "pass_headers": list(host.pass_headers) or None,
        "hidden_headers": _any_of(host.hide_headers) if host.hide_headers else None,
        **_of_origins(host, resolve),
        **_of_auth(host, orders.message_key or orders.peer_secret),
    }


def naming_data(naming: Naming) -> Data:
    rules = [{"pattern": portable(rule.pattern), "ttl": _seconds(rule.ttl), "pin": rule.pin} for rule in naming.rules]
    return {
        "query": naming.query if isinstance(naming.query, str) else set(naming.query),
        "without": set(naming.without) or None,
        "strip": portable(naming.strip) if naming.strip else None,
        "key": _key(naming.key) if naming.key else None,
        "rules": rules,
        "forbids_pins": not all(rule.pin for rule in naming.rules),
    }


def upstreams_of(host: Host) -> dict[str, str]:
    """Return the address of each of its origins, and of its auth_url, by the name of its upstream."""
    upstreams = {_upstream(host, place): origin.address for place, origin in enumerate(host.origins)}
    return upstreams | ({f"auth_{label_of(host.name)}": urlsplit(host.auth_url).netloc} if host.auth_url else {})


def redirect_addresses(host: Host) -> dict[str, str]:
    """Return what is to be resolved for each of `follow_redirects`. One with no port allows any."""
    return {name: name if re.search(r":\d+$", name) else f"{name}:80" for name in host.follow_redirects}


def _upstream(host: Host, place: int) -> str:
    return f"origin_{label_of(host.name)}" + (f"_{place}" if place else "")


def _of_origins(host: Host, resolve: Resolve) -> Data:
    headers = {name: value for name, value in host.origin_headers if name.lower() != "authorization"}
    redirects = {
        name: [resolved.rpartition(":")[0] for resolved in resolve(address)]
        for name, address in redirect_addresses(host).items()
    }
    return {
        "origins": [_origin(host, place, origin) for place, origin in enumerate(host.origins)],
        "is_confined": any(origin.path for origin in host.origins) or bool(host.origin_s3) or None,
        "origin_headers": headers or None,
        "authorization": next((value for name, value in host.origin_headers if name not in headers), None),
        "fill_token": f"Bearer {host.fill_token}" if host.fill_token else None,
        "s3": host.origin_s3 and host.origin_s3.model_dump(),
        "redirects": redirects or None,
    }


def _origin(host: Host, place: int, origin: Origin) -> Data:
    return {
        "id": f"{host.name} {origin}",
        "upstream": f"{origin.scheme}://{_upstream(host, place)}",
        "scheme": origin.scheme,
        "authority": origin.authority,
        "path": origin.path,
        # A bucket's endpoint knows only its own name.
        "host": host.origin_host or (origin.authority if host.origin_s3 else host.name),
        "tls_name": re.sub(r":\d+$", "", host.origin_host or origin.name),
    }


def _of_auth(host: Host, network_secret: str) -> Data:
    secrets = [bytes.fromhex(each) if host.auth == "hmac_token" else each for each in host.secrets]
    return {
        "auth": host.auth or "public",
        "secrets": secrets or None,
        "keys": _signing_keys(host, network_secret) or None,
        "signature": dict.fromkeys(host.scheme.parameters, "") or None,
        "signature_in_path": host.scheme.in_path,
        "hides_signature": host.scheme.is_on_openssl or None,
        "auth_service": _auth_service(host) if host.auth == "auth_request" else None,
        "shares_bearer": host.bearer == "share" or None,
    }


def _signing_keys(host: Host, network_secret: str) -> list[Data]:
    """Follow each public key with a secret that signs its tokens' renewals. So those end when that key is removed."""
    keys = list[Data]()
    for key in dict.fromkeys(host.keys):
        is_secret = key.alg == "HS256"
        own = {"iss": key.iss, "aud": set(key.aud), "renewed_by": len(keys) + (1 if is_secret else 2)}
        material = base64.b64decode(key.material) if is_secret else key.material
        keys.append({"kid": key.kid, "alg": key.alg, "material": material, **own})
        if not is_secret:
            secret = hmac.digest(network_secret.encode(), f"renewal {host.name} {key.material}".encode(), "sha256")
            kid = f"renewal-{hashlib.sha256(key.material.encode()).hexdigest()[:8]}"
            keys.append({"kid": kid, "alg": "HS256", "material": secret, **own})
    return keys


def _auth_service(host: Host) -> Data:
    url = urlsplit(host.auth_url)
    return {
        "identity": host.auth_url,
        "upstream": f"{url.scheme}://auth_{label_of(host.name)}",
        "path": url.path,
        "host": url.netloc.removesuffix(":443" if url.scheme == "https" else ":80"),
        "tls_name": url.hostname,
    }


def _key(key: str) -> Data:
    pattern, groups = key_map(key)
    return {"pattern": portable(pattern), "groups": groups.count("$")}


def _any_of(patterns: Sequence[str]) -> str:
    """Return a regex for the names that these match, in which a star is anything."""
    return "^(?:" + "|".join(re.sub(r"\*+", ".*", pattern) for pattern in patterns) + ")$"


def _seconds(ttl: float | None) -> int | None:
    return None if ttl is None else math.ceil(min(ttl, 2**31))
