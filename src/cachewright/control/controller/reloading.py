"""Changing a running deployment: preview, apply, try on a few servers, and undo."""

import logging
import time
from collections.abc import Collection, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from threading import Event, Lock
from typing import Any, NamedTuple, NoReturn

from cachewright.control.controller.audit import SIGNAL, START, Audit
from cachewright.control.controller.certificates import Certificates
from cachewright.control.controller.controller import Controller, Waiting
from cachewright.control.controller.credentials import Caller
from cachewright.control.controller.inventory.changes import (
    changes_between,
    hosts_changing_tenant,
    outdates_plan,
    renames_copies,
)
from cachewright.control.controller.inventory.deployment import Deployment, read_deployment
from cachewright.control.controller.inventory.managers import refuse_with_managers
from cachewright.control.controller.inventory.snapshot import Snapshot
from cachewright.control.controller.inventory.versions import Rollout, Versions
from cachewright.control.controller.store import Store
from cachewright.control.protocol.fields import PROTOCOL
from cachewright.errors import CachewrightError, InputError, printable, quote, some, suggest
from cachewright.formats.file_states import file_states

_LOOK_SECONDS = 1
_LOOK_ANYWAY_SECONDS = 30
_log = logging.getLogger(__name__)


class Files(NamedTuple):
    """What the controller was started with."""

    scenario: Path | None
    flags: Mapping[str, Any]
    needs_approval: bool = False

    def snapshot(self) -> Snapshot:
        return Snapshot.take(self.scenario, self.flags)

    def deployment(self, snapshot: Snapshot) -> Deployment:
        deployment = read_deployment(snapshot.settings(), snapshot.attached())
        if self.needs_approval:
            refuse_with_managers(deployment.settings, "no plan waits for --approve", "Leave the flag out.")
        return deployment

    def read(self) -> tuple[Snapshot, Deployment]:
        snapshot = self.snapshot()
        return snapshot, self.deployment(snapshot)


def start(folder: Path, files: Files, *, from_applied: bool) -> tuple[Store, Rollout]:
    """Apply the files, unless they are those of the trial that is under way, or the start is `from_applied`."""
    read = None if from_applied else files.read()  # First, so that a bad scenario leaves the state alone.
    with ExitStack() as on_failure:
        store = on_failure.enter_context(closing(Store(folder)))
        versions = Versions(store)
        if read is None and not versions.applied:
            read = files.read()
        if read is None or (version := versions.number_for(read[0])) == versions.trial[0]:
            rollout = versions.in_force()
        else:
            snapshot, deployment = read
            rollout = Rollout(replace(deployment, version=version))
            Certificates(store).require(deployment)
            if _outdates_applied_plan(versions, rollout.applied):
                store.request_replan()
            if version != versions.applied:
                Audit(store, time.time).record(START, "reload", version=version)
            versions.store(rollout, snapshot)
        on_failure.pop_all()
    return store, rollout


def _outdates_applied_plan(versions: Versions, deployment: Deployment) -> bool:
    if deployment.version == versions.applied:
        return False
    with suppress(InputError):  # There is none, or this release refuses it.
        return outdates_plan(versions.deployment(versions.applied), deployment)
    return True


class Reloader:
    def __init__(self, controller: Controller, files: Files) -> None:
        self._controller = controller
        self._files = files
        self._versions = Versions(controller.store)
        self._lock = Lock()
        applied = self._versions.snapshot(controller.deployment.version)
        self._paths = list(applied.paths.values()) if applied else []  # Of the files, as far as they are known.
        self._looked_at: object = None

    def reload(self, *, apply: bool, first: Collection[str] | None = None, caller: Caller = SIGNAL) -> dict[str, Any]:
        with self._lock:
            snapshot, deployment = self._read()
            applied = self._controller.deployment
            if first is not None:
                _check_servers(first, applied.site_of | deployment.site_of)
            is_trial = first is not None and deployment is not applied
            rollout = Rollout(applied, deployment, frozenset(first or ())) if is_trial else Rollout(deployment)
            answer = self._move_to(rollout, applied, snapshot, apply=apply)
            if apply:
                self._record(caller, "reload", answer)
            return answer

    def roll_back(self, caller: Caller = SIGNAL) -> dict[str, Any]:
        """End the trial, or with none, return to the version that the applied one replaced."""
        with self._lock:
            applied = self._controller.deployment
            trial = self._controller.rollout.trial
            earlier = applied if trial else self._versions.deployment(self._versions.before(applied.version))
            answer = self._move_to(Rollout(earlier), trial or applied, None, apply=True)
            self._record(caller, "reload-rollback", answer)
            return answer

    def keep_watch(self, hangup: Event) -> NoReturn:
        """Apply the files at each SIGHUP, and meanwhile keep the status told of what they would change."""
        while True:
            try:
                if hangup.wait(_LOOK_SECONDS):
                    hangup.clear()
                    self.reload(apply=True)
                self._controller.renew_certificates()
                self.look_at_files()
            except CachewrightError as error:
                _log.warning("%s", printable(f"The reload changed nothing: {error}"))
            except Exception:  # The next SIGHUP must still be heard.
                _log.exception("The reload failed.")

    def look_at_files(self) -> None:
        with self._lock:
            if (states := self._file_states()) == self._looked_at:
                return
            self._looked_at = states
            try:
                _, deployment = self._read()
                self._controller.certificates.require(deployment)
                newest = self._controller.rollout.deployments[-1]
                self._controller.waiting = Waiting(changes_between(newest, deployment))
            except InputError as error:
                self._controller.waiting = Waiting([], str(error))

    def _record(self, caller: Caller, action: str, answer: Mapping[str, Any]) -> None:
        self._controller.audit.record(caller, action, **{key: answer[key] for key in ("version", "first", "changes")})

    def _file_states(self) -> tuple[object, ...]:
        """Return what changes with an edit, and now and then anyway: a file that was missing may have come."""
        period = time.monotonic() // _LOOK_ANYWAY_SECONDS if self._controller.waiting.problem else 0
        return period, *file_states(*map(Path, self._paths))

    def _read(self) -> tuple[Snapshot, Deployment]:
        """Read the files. If a version in use has them, the deployment is that very one."""
        snapshot = self._files.snapshot()
        self._paths = list(snapshot.paths.values())
        version = self._versions.number_for(snapshot)
        in_use = {each.version: each for each in self._controller.rollout.deployments}
        return snapshot, in_use.get(version) or replace(self._files.deployment(snapshot), version=version)

    def _move_to(self, rollout: Rollout, old: Deployment, snapshot: Snapshot | None, *, apply: bool) -> dict[str, Any]:
        """Describe the step from `old` to the rollout's newest version, and with `apply`, take it."""
        controller = self._controller
        new = rollout.deployments[-1]
        controller.certificates.require(new)
        controller.renew_certificates()
        replans = rollout.applied is not controller.deployment and outdates_plan(controller.deployment, new)
        warnings = self._warnings(old, new)
        answer = {
            "version": new.version,
            "applied": apply,
            "first": sorted(rollout.first),
            "changes": changes_between(old, new),
            "evicted": round(controller.bytes_evicted_by(rollout)),
            "replans": replans,
            "warnings": warnings,
        }
        self._looked_at = None
        if apply:
            controller.credentials.write_tokens(rollout.deployment_of)
            self._versions.store(rollout, snapshot)
            controller.waiting = Waiting([] if snapshot else changes_between(new, old))
            controller.deploy(rollout, replans=replans)
            _log.warning("Version %s is in force on %s.", new.version, printable(some(rollout.first)) or "all servers")
            for warning in warnings:
                _log.warning("%s", printable(warning))
        return answer

    def _warnings(self, old: Deployment, new: Deployment) -> list[str]:
        known = set(old.notices)
        warnings = [notice.text for notice in new.notices if notice.level == "warning" or notice not in known]
        warnings += self._controller.certificates.warnings(new)
        if any(renames_copies(old, new, host) for host in old.hosts.keys() & new.hosts.keys()):
            warnings.append("A copy whose name changes is fetched again. That isn't counted in `evicted`.")
        if moved := hosts_changing_tenant(old, new):
            warnings.append(
                f"The copies of {some(moved)} go to another tenant. If they aren't its own, purge them first."
            )
        if old.settings.slice != new.settings.slice:
            warnings.append("Every slice is fetched again. That isn't counted in `evicted`.")
        records = self._controller.fleet.records.items()
        numbered = [name for name, each in records if each.status.serving and each.status.protocol < PROTOCOL]
        if numbered and old.pools != new.pools:
            warnings.append(f"The agents of {some(numbered)} may delete other tenants' files. Upgrade them first.")
        return warnings


def _check_servers(first: Collection[str], known: Collection[str]) -> None:
    if not first:
        raise InputError("first names no server. Name one, or leave it out.")
    for name in first:
        if name not in known:
            raise InputError(f"first: there is no server {quote(name)}. {suggest(name, known)}")
