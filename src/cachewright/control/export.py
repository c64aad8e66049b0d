"""The configuration that the agents would write, as plain files."""

import secrets
from dataclasses import replace
from pathlib import Path

import polars as pl

from cachewright.control.controller.fleet.fleet import FleetState
from cachewright.control.controller.fleet.orders import OrderBuilder, Peering
from cachewright.control.controller.history.kept import NO_HISTORY
from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.control.controller.inventory.managers import refuse_with_managers
from cachewright.control.controller.plans.planner import plan_generation
from cachewright.control.node.nginx.build import Build
from cachewright.control.node.nginx.config import Local, render
from cachewright.control.node.nginx.process import prepare_folder
from cachewright.control.node.nginx.tls_files import write_tls_files
from cachewright.control.node.nginx.zones import zones_by_pool
from cachewright.control.node.storage.layout import Layout, read_layout, write_layout
from cachewright.control.protocol.orders import Certificate, Orders
from cachewright.errors import InputError
from cachewright.formats.names import file_name
from cachewright.formats.outputs import check_folder, staging, uninterrupted, write_csv
from cachewright.formats.private import write_private

_SECRET = "peers.secret"


def export_nginx(deployment: Deployment, out: Path, front: Local, build: Build) -> list[Path]:
    """A folder for each cache, whose side toward clients is as in `front`.

    The secret stays from one export to the next, so that caches can be updated in turn.
    """
    if deployment.traits.kind == "cooperative" or deployment.settings.peer_tls:
        raise InputError("strategy = 'cooperative' and peer_tls need agents. Run them, or export without these.")
    refuse_with_managers(deployment.settings, "there is no plan to export, since the agents make it")
    if front.tls_listen and not front.certificate:
        raise InputError("An export for https:// needs --tls-cert and --tls-key, for the hosts that have none.")
    check_folder(out)
    generation = plan_generation(deployment, NO_HISTORY, [], {}, [], None)
    secret = (out / _SECRET).read_text().strip() if (out / _SECRET).exists() else secrets.token_hex(20)
    if not (secret.isascii() and secret.isalnum()):
        raise InputError(f"{out / _SECRET} must hold only letters and digits. Mend it, or remove it for a new one.")
    peering = Peering(secret, certificates=_certificates(deployment))
    builder = OrderBuilder(deployment, generation.model_copy(update={"cooperative": False}), 1, peering)
    held = {
        name: frozenset(title.name for title in generation.titles if site in title.sources)
        for name, site in deployment.site_of.items()
    }
    fleet = FleetState(held, usable=frozenset(held), sound=frozenset(held))
    folders = {name: file_name(name) for name in held}
    layouts = {}
    with staging(out) as stage:
        for name, folder in folders.items():
            orders = builder.orders(name, fleet).whole()
            port = int(orders.server(name).address.rpartition(":")[2])
            local = replace(front, inner_port=port + 1, secret=secret)
            if not front.listen:
                usual = (f"127.0.0.1:{port - 1}",)
                local = replace(local, listen=usual, tls_listen=usual if front.certificate else ())
            (stage / folder).mkdir()
            layouts[folder] = _earlier_layout(out / folder, orders).for_orders(orders)
            zones = zones_by_pool(orders, orders.reactive, layouts[folder])
            config = render(orders, local, build, held[name], orders.reactive, zones)
            if config.refusals:
                raise InputError(config.refusals[0])
            write_private(stage / folder / "nginx.conf", config.text.encode())
            rows = [(pin.title, *url.partition("/")[::2]) for pin in orders.pins for url in pin.urls]
            pins = pl.DataFrame(rows, dict.fromkeys(("title", "host", "path"), pl.String), orient="row")
            write_csv(pins.with_columns(path="/" + pl.col("path")).lazy(), stage / folder / "pins.csv")
        with uninterrupted():
            write_private(out / _SECRET, secret.encode())
            for folder in folders.values():
                prepare_folder(out / folder)
                write_tls_files(out / folder, (certificate.pem for certificate in peering.certificates))
                write_layout(out / folder, layouts[folder])
                for name in ("nginx.conf", "pins.csv"):
                    (stage / folder / name).replace(out / folder / name)
    return [out / folder for folder in folders.values()]


def _certificates(deployment: Deployment) -> tuple[Certificate, ...]:
    if not any(host.tls_cert for host in deployment.hosts.values()):
        return ()
    from cachewright.control.controller.certificates import hosts_by_files  # Only these need the extra [live].
    from cachewright.control.protocol.key_pairs import read_key_pair

    listed = hosts_by_files(deployment).items()
    return tuple(
        Certificate(hosts=tuple(hosts), pem=read_key_pair(Path(files.chain), Path(files.key)).pem)
        for files, hosts in listed
    )


def _earlier_layout(prefix: Path, orders: Orders) -> Layout:
    """An earlier release exported none, and numbered the folders. Its leases are taken to be today's."""
    if (layout := read_layout(prefix)) is not None:
        return layout
    return Layout.by_pool_number(orders) if (prefix / "nginx.conf").exists() else Layout()
