"""Keeping nginx's configuration, and the folders that it names, in line with the orders and the pins."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

from cachewright.control.node.agent.resolver import Resolver, addresses_in
from cachewright.control.node.nginx.config import Local, render
from cachewright.control.node.nginx.process import Nginx
from cachewright.control.node.storage.layout import (
    Layout,
    link_moving_files,
    read_layout,
    remove_other_folders,
    unlink_moved_files,
    write_layout,
)
from cachewright.control.protocol.orders import Orders
from cachewright.formats.private import write_private


class Serving(NamedTuple):
    """What nginx is confirmed to serve."""

    orders: Orders
    pins: frozenset[str]
    layout: Layout
    mark: str


class Configurer:
    def __init__(self, nginx: Nginx, local: Local, stored: Orders | None) -> None:
        """`stored` are the orders that the files on the disk were kept under."""
        self._nginx = nginx
        self._local = local
        self.resolver = Resolver()
        # Without a layout, the files are of a release that numbered the folders.
        self._layout = read_layout(nginx.folder) or (Layout.by_pool_number(stored) if stored else Layout())
        write_layout(nginx.folder, self._layout)
        self._basis: tuple[object, ...] = ()  # Of the configuration, beside the orders.
        self.serving: Serving | None = None

    def look_up_names(self, orders: Orders) -> str:
        """Return which don't resolve, and why."""
        self.resolver.refresh(addresses_in(orders))
        return " ".join(f"{address} doesn't resolve ({why})." for address, why in self.resolver.failures.items())

    def apply(self, orders: Orders, pins: Collection[str], reactive: Mapping[str, float], *, is_managed: bool) -> None:
        """Raises CachewrightError if nginx won't take them, and then it serves as before."""
        nginx = self._nginx
        serving = self.serving
        basis = (pins, reactive, self.resolver.known, is_managed)
        if serving and serving.orders is orders and basis == self._basis and nginx.mark() == serving.mark:
            return
        self._basis = ()  # So that after a refusal, the next call clears away the folders that were made for it.
        if orders.peer_tls is not None:
            write_private(nginx.folder / "peer.pem", (orders.peer_tls.certificate + orders.peer_tls.key).encode())
        local = replace(self._local, socket_folder=str(nginx.folder), is_managed=is_managed)
        layout = self._layout.for_orders(orders)
        config = render(orders, local, nginx.build, pins, reactive, layout, self.resolver)
        link_moving_files(nginx.folder, self._layout, layout)
        nginx.apply(config)
        if layout != self._layout:
            unlink_moved_files(nginx.folder, self._layout, layout)
            write_layout(nginx.folder, layout)
        self._layout = layout
        self._basis = basis
        self.serving = Serving(orders, frozenset(pins), layout, config.mark)
        remove_other_folders(nginx.folder, in_use=layout.space_by_folder(orders, reactive))
