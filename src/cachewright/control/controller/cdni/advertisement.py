"""The footprint and capabilities (RFC 8008), and where to send viewers (RFC 8804)."""

from collections.abc import Iterator, Sequence
from ipaddress import IPv4Network, IPv6Network, collapse_addresses
from typing import Any

from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.control.protocol.reports import Status
from cachewright.model.tenant import Host


def advertisement(deployment: Deployment, tenant: str | None, statuses: Sequence[Status]) -> dict[str, Any]:
    """With no `tenant`, it is for all hosts."""
    hosts = [host for name, host in deployment.hosts.items() if tenant in (None, deployment.tenant_of[name])]
    footprints = _footprints(deployment)
    have_certificates = all(host.tls_cert for host in hosts)
    has_tls = all(each.serves_https and (have_certificates or each.certificate_expires) for each in statuses)
    values = [("FCI.DeliveryProtocol", {"delivery-protocols": ["http/1.1", *["https/1.1"] * has_tls]})]
    values += _redirections(hosts, deployment.settings.domain)
    return {
        "capabilities": [
            {"capability-type": kind, "capability-value": value, "footprints": footprints} for kind, value in values
        ]
    }


def _footprints(deployment: Deployment) -> list[dict[str, Any]]:
    by_type = {
        "ipv4cidr": list(
            map(str, collapse_addresses(each for each in deployment.prefixes if isinstance(each, IPv4Network)))
        ),
        "ipv6cidr": list(
            map(str, collapse_addresses(each for each in deployment.prefixes if isinstance(each, IPv6Network)))
        ),
    }
    return [{"footprint-type": kind, "footprint-value": prefixes} for kind, prefixes in by_type.items() if prefixes]


def _redirections(hosts: Sequence[Host], domain: str | None) -> Iterator[tuple[str, Any]]:
    if domain is None:
        return
    yield "FCI.RedirectionMode", {"redirection-modes": ["DNS-I"]}
    for host in hosts:
        names = [host.name, *(alias for alias in host.aliases if not alias.startswith("*"))]
        yield "FCI.RedirectTarget", {"redirecting-hosts": names, "dns-target": {"host": f"{host.name}.edge.{domain}"}}
