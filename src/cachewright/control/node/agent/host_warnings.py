"""What an operator should know of how this server treats its hosts."""

from collections.abc import Iterator

from cachewright.control.node.nginx.build import INSTALL_LUA
from cachewright.control.node.nginx.process import Nginx
from cachewright.control.protocol.orders import Orders, hosts_of
from cachewright.errors import some

_MOST_ORIGINS_TOLD = 20


def about_hosts(orders: Orders, nginx: Nginx) -> Iterator[str]:
    hosts = hosts_of(orders.tenants)
    if orders.certificates and not nginx.local.tls_listen:
        unused = some(host for certificate in orders.certificates for host in certificate.hosts)
        yield f"It has certificates for {unused}, but serves no HTTPS. Add --listen https://ADDRESS."
    if not nginx.build.has_lua:
        if several := [name for name, host in hosts.items() if len(host.secrets) > 1]:
            yield f"It takes the secrets of {some(several)} for one, since several need Lua. {INSTALL_LUA}"
        return
    with_backups = {f"{host.name} {origin}" for host in hosts.values() if host.backups for origin in host.origins}
    down = sorted(with_backups.intersection((nginx.ask("/origins") or "").splitlines())) if with_backups else []
    for host, origin in map(str.split, down[:_MOST_ORIGINS_TOLD]):
        yield f"The origin {origin} of {host} is down, so a backup is asked."
