"""The configuration that the agents would write, as plain files."""

import secrets
from pathlib import Path

import polars as pl

from cachewright.control.controller.deployment import Deployment
from cachewright.control.controller.generation import plan_generation
from cachewright.control.controller.orders import Dispatcher
from cachewright.control.nginx.config import Local, render
from cachewright.control.nginx.process import FOLDERS, write_private
from cachewright.errors import InputError
from cachewright.io.names import file_name
from cachewright.io.outputs import check_folder, staging, uninterrupted, write_csv

_SECRET = "peers.secret"


def export_nginx(
    deployment: Deployment, out: Path, listen: str | None, certificate: tuple[str, str] | None
) -> list[Path]:
    """A folder for each cache. The secret stays from one export to the next, so that caches can be updated in turn."""
    check_folder(out)
    generation = plan_generation(deployment, pl.DataFrame(), [], {}, [], None)
    secret = (out / _SECRET).read_text().strip() if (out / _SECRET).exists() else secrets.token_hex(20)
    if not (secret.isascii() and secret.isalnum()):
        raise InputError(f"{out / _SECRET} must hold only letters and digits. Mend it, or remove it for a new one.")
    names, dispatcher = deployment.problem.costs.nodes, Dispatcher(deployment, generation, 1, secret)
    held = {
        node: [title.name for title in generation.titles if names[node] in title.sources]
        for node in deployment.addresses
    }
    dispatcher.set_held(held)
    folders = {node: file_name(names[node]) for node in deployment.addresses}
    with staging(out) as stage:
        for node, folder in folders.items():
            orders, port = dispatcher.orders(node, patient=False), int(deployment.addresses[node].rpartition(":")[2])
            local = Local(listen or f"127.0.0.1:{port - 1}", port + 1, secret, certificate=certificate)
            (stage / folder).mkdir()
            write_private(
                stage / folder / "nginx.conf", render(orders, local, held[node], orders.reactive).text.encode()
            )
            rows = [(pin.title, *url.partition("/")[::2]) for pin in orders.pins for url in pin.urls]
            pins = pl.DataFrame(rows, dict.fromkeys(("title", "host", "path"), pl.String), orient="row")
            write_csv(pins.with_columns(path="/" + pl.col("path")).lazy(), stage / folder / "pins.csv")
        with uninterrupted():
            write_private(out / _SECRET, secret.encode())
            for folder in folders.values():
                for name in FOLDERS:
                    (out / folder / name).mkdir(parents=True, exist_ok=True)
                for name in ("nginx.conf", "pins.csv"):
                    (stage / folder / name).replace(out / folder / name)
    return [out / folder for folder in folders.values()]
