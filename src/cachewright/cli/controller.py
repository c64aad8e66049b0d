"""cachewright controller"""

import signal
import threading
import time
from contextlib import closing
from importlib.resources import files as package_files
from pathlib import Path

from cachewright.cli import live
from cachewright.cli.console import say, say_notices
from cachewright.cli.flags import Arguments, Parser


def arguments(parser: Parser) -> None:
    parser.add_argument(
        "--state",
        type=Path,
        default=Path("state"),
        metavar="DIR",
        help="for its database and the tokens (default: state)",
    )
    parser.add_argument(
        "--backup", type=Path, metavar="FILE", help="only copy the state to this file; safe while a controller runs"
    )
    parser.add_argument(
        "--monitoring", type=Path, metavar="DIR", help="only write Prometheus alert rules and a Grafana dashboard here"
    )
    parser.add_argument(
        "--start-from",
        choices=["files", "applied"],
        default="files",
        help="apply the scenario's files (the default), or start on the version that was last applied",
    )
    live.add_listen(parser, "for the API (default: 127.0.0.1:8700)")
    parser.add_argument(
        "--approve", action="store_true", help="leave each scheduled generation as a preview, for you to apply"
    )
    parser.add_argument(
        "--silence",
        type=float,
        default=60,
        metavar="SECONDS",
        help="after which a cache leaves the routes (default: 60)",
    )
    live.add_tls(parser, "serve the API over TLS")
    live.add_keys(parser)


def run(given: Arguments) -> None:
    live.require_extra()
    if given.own.backup is not None:
        _back_up(given.own.state, given.own.backup)
    elif given.own.monitoring is not None:
        _write_monitoring(given.own.monitoring)
    else:
        _serve(given)


def _write_monitoring(folder: Path) -> None:
    shipped = package_files("cachewright.control.controller") / "monitoring"
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("alerts.yml", "dashboard.json"):
        (folder / name).write_bytes((shipped / name).read_bytes())
    say(f"Wrote {folder / 'alerts.yml'} for Prometheus, and {folder / 'dashboard.json'} for Grafana.")


def _back_up(state: Path, copy: Path) -> None:
    from cachewright.control.controller.store import BACKUP_TIME, DATABASE
    from cachewright.formats.database import back_up

    back_up(state / DATABASE, copy, {BACKUP_TIME: time.time()})
    say(f"Wrote {copy}. To restore it, put it in an empty state folder as {DATABASE}. It holds the secrets.")


def _serve(given: Arguments) -> None:
    hangup = threading.Event()
    signal.signal(signal.SIGHUP, lambda *_: hangup.set())  # First, or a reload during the start would end it.

    from cachewright.control.controller.clock import Machine, SteadyClock
    from cachewright.control.controller.controller import Controller
    from cachewright.control.controller.reloading import Files, Reloader, start
    from cachewright.control.controller.schedule import keep_to_schedule
    from cachewright.control.controller.web.app import build_app
    from cachewright.control.controller.web.serving import serving
    from cachewright.control.protocol.renewal import OwnCertificate, PairFiles

    own = given.own
    addresses = live.listen(given, "8700")
    tls_files = live.certificate(given)
    files = Files(own.scenario, given.keys, own.approve)
    store, rollout = start(own.state, files, from_applied=own.start_from == "applied")
    with closing(store):
        say_notices(rollout.applied.notices)
        clock = SteadyClock(store, Machine.local())
        certificate = OwnCertificate(own.state, PairFiles(*tls_files)) if tls_files else None
        controller = Controller(store, rollout, own.silence, clock, system_clock=time.time, own_certificate=certificate)
        reloader = Reloader(controller, files)
        reloader.look_at_files()
        threading.Thread(target=reloader.keep_watch, args=[hangup], daemon=True).start()
        with (
            controller.watchdog.watching(clock),
            serving(build_app(controller, reloader), addresses, certificate) as url,
        ):
            say(f"Serving on {url}. The tokens are in {own.state}: operator.token, and one for each agent in agents/.")
            try:
                keep_to_schedule(controller, apply=not own.approve)
            finally:
                controller.alert()  # Or the server would wait for the agents that are waiting for one.
