"""Keeping nginx's configuration, and the folders that it names, in line with the orders, the pins and the disks."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from cachewright.control.node.agent.resolver import Resolver, addresses_in
from cachewright.control.node.nginx.config import Local, render
from cachewright.control.node.nginx.process import Nginx
from cachewright.control.node.nginx.tls_files import file_of, remove_other_tls_files, write_tls_files
from cachewright.control.node.nginx.zones import Zones, zones_by_disk, zones_by_pool
from cachewright.control.node.spare import write_anyhow
from cachewright.control.node.storage.disks import Disk
from cachewright.control.node.storage.layout import (
    Layout,
    link_moving_files,
    link_other_folders,
    remove_other_folders,
    unlink_moved_files,
    write_layout,
)
from cachewright.control.protocol.key_pairs import KeyPair, self_signed
from cachewright.control.protocol.orders import Orders
from cachewright.control.protocol.renewal import OwnCertificate, PairFiles, pair_in


class Serving(NamedTuple):
    """What nginx is confirmed to serve."""

    orders: Orders
    pins: frozenset[str]
    zones: Zones
    mark: str
    refusals: tuple[str, ...]


class Configurer:
    def __init__(self, nginx: Nginx, local: Local, layout: Layout) -> None:
        """`layout` is that of the files in the state folder."""
        self._nginx = nginx
        self._local = replace(local, socket_folder=str(nginx.folder), has_manager=nginx.build.has_lua)
        files = local.certificate if local.tls_listen else None
        self.certificate = OwnCertificate(nginx.folder, PairFiles(*files), write_anyhow) if files else None
        self._placeholder = _placeholder(nginx.folder) if local.tls_listen and not files else None
        self.resolver = Resolver()
        self._layout = layout
        self._basis: tuple[object, ...] = ()  # Of the configuration, beside the orders.
        self.serving: Serving | None = None
        self._earlier_workers = set[str]()  # Those may store files that no manager is told of, until they end.
        self.gatherings = 0  # How often files have been put in the disks' folders that their index doesn't know.

    def look_up_names(self, orders: Orders) -> str:
        """Return which don't resolve, and why."""
        self.resolver.refresh(addresses_in(orders))
        return " ".join(f"{address} doesn't resolve ({why})." for address, why in self.resolver.failures.items())

    def apply(
        self,
        orders: Orders,
        pins: Collection[str],
        reactive: Mapping[str, float],
        disks: Sequence[Disk],
        *,
        cooperates: bool,
    ) -> None:
        """Raises CachewrightError if nginx won't take them, and then it serves as before."""
        nginx = self._nginx
        has_lua = nginx.build.has_lua
        if self._earlier_workers and self._earlier_workers.isdisjoint(nginx.workers()):
            self._earlier_workers = set()
            self.gatherings += 1
        local = replace(self._local, cooperates=cooperates, may_store=has_lua or disks[0].state == "ok")
        pems = [certificate.pem for certificate in orders.certificates]
        if (own := self._own_pair()) is not None:
            pems.append(own.pem)
            local = replace(local, certificate=(file_of(own.pem), file_of(own.pem)))
        layout = self._layout.in_one_folder(orders) if has_lua else self._layout.for_orders(orders)
        zones = zones_by_disk(orders, reactive, disks) if has_lua else zones_by_pool(orders, reactive, layout)
        serving = self.serving
        basis = (pins, reactive, self.resolver.known, local, zones)
        if serving and serving.orders is orders and basis == self._basis and nginx.serves(serving.mark):
            return
        self._basis = ()  # So that after a refusal, the next call clears away the folders that were made for it.
        if orders.peer_tls is not None:
            write_anyhow(nginx.folder / "peer.pem", (orders.peer_tls.certificate + orders.peer_tls.key).encode())
        write_tls_files(nginx.folder, pems)
        config = render(orders, local, nginx.build, pins, reactive, zones, self.resolver)
        usable = [disk for disk in disks if disk.is_usable]
        if has_lua:
            has_gathered = any([link_other_folders(disk.reactive) for disk in usable])  # noqa: C419
        else:
            has_gathered = False
            link_moving_files(nginx.folder, self._layout, layout)
        # An earlier release told no manager of its files, and an nginx that died may not have told of its last ones.
        may_have_strays = nginx.mark() not in (None, config.mark) if serving is None else nginx.mark() is None
        earlier_workers = nginx.workers() if may_have_strays else self._earlier_workers
        nginx.apply(config)
        self._earlier_workers = earlier_workers
        self.gatherings += has_gathered or may_have_strays
        self._basis = basis
        self.serving = Serving(orders, frozenset(pins), zones, config.mark, config.refusals)
        remove_other_tls_files(nginx.folder, pems)
        if not has_lua:
            unlink_moved_files(nginx.folder, self._layout, layout)
        self._layout = layout
        write_layout(nginx.folder, layout)
        in_use = {Path(zone.path).name for zone in zones.all}
        for disk in usable:
            remove_other_folders(disk.path, in_use=[disk.folder] if has_lua else in_use)

    def _own_pair(self) -> KeyPair | None:
        """Return the pair for the hosts that have none, as its files now have it."""
        if self.certificate is None:
            return self._placeholder
        self.certificate.renew()
        return self.certificate.pair


def _placeholder(folder: Path) -> KeyPair:
    """Return a self-signed pair, the same at each start. nginx takes no TLS connection without some certificate."""
    file = folder / "placeholder.pem"
    pair = pair_in(file) or self_signed("no-certificate.invalid")
    write_anyhow(file, pair.pem.encode())
    return pair
