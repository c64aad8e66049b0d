"""The stored versions of the deployment: which is applied, and which is on trial."""

from dataclasses import dataclass, replace
from functools import cached_property

from cachewright.control.controller.inventory.deployment import Deployment, read_deployment
from cachewright.control.controller.inventory.snapshot import Snapshot
from cachewright.control.controller.inventory.urls import host_named_in, split_url
from cachewright.errors import CachewrightError, InputError, quote
from cachewright.formats.database import Database

VERSIONS_KEPT = 20


class ForbiddenError(CachewrightError):
    """A tenant has named what is not its own."""


@dataclass(frozen=True)
class Rollout:
    """Which version of the deployment each server is to run."""

    applied: Deployment
    trial: Deployment | None = None
    first: frozenset[str] = frozenset()  # The servers that take the trial.

    @cached_property
    def deployment_of(self) -> dict[str, Deployment]:
        """By server. One that the trial adds or removes comes or goes only if it is among the `first`."""
        others = {name: self.applied for name in self.applied.site_of if name not in self.first}
        on_trial = {name: self.trial for name in self.trial.site_of if name in self.first} if self.trial else {}
        return others | on_trial

    @property
    def site_of(self) -> dict[str, str]:
        return {name: deployment.site_of[name] for name, deployment in self.deployment_of.items()}

    @cached_property
    def tenant_of(self) -> dict[str, str]:
        """By host. A trial gives no host to another tenant until it is applied."""
        return (self.trial.tenant_of if self.trial else {}) | self.applied.tenant_of

    def owner_of(self, url: str, tenant: str | None) -> str | None:
        """Return the tenant of a URL's host. Raises ForbiddenError if a `tenant` is given, and it is not that one's."""
        owners = {self.tenant_of[host] for each in self.deployments if (host := host_named_in(url, each))}
        if tenant is not None and owners != {tenant}:
            raise ForbiddenError(f"{quote(split_url(url)[0])} is not a host of {tenant}.")
        return min(owners, default=None)

    @property
    def deployments(self) -> list[Deployment]:
        return [self.applied] if self.trial is None else [self.applied, self.trial]


class Versions:
    def __init__(self, store: Database) -> None:
        self._store = store

    @property
    def applied(self) -> int:
        """0 until one has been."""
        return int(self._store.get("version", 0))

    @property
    def trial(self) -> tuple[int, frozenset[str]]:
        """Its version, or 0, and its servers."""
        version, first = self._store.get("trial", (0, ()))
        return version, frozenset(first)

    def snapshot(self, version: int) -> Snapshot | None:
        found = self._store.rows("SELECT content FROM deployments WHERE version = ?", version)
        return Snapshot.unpacked(found[0][0]) if found else None

    def deployment(self, version: int) -> Deployment:
        if (snapshot := self.snapshot(version)) is None:
            raise InputError("There is no trial to undo, and no earlier version is kept.")
        return replace(read_deployment(snapshot.settings(), snapshot.attached()), version=version)

    def in_force(self) -> Rollout:
        trial, first = self.trial
        return Rollout(self.deployment(self.applied), self.deployment(trial) if trial else None, first)

    def number_for(self, snapshot: Snapshot) -> int:
        """Return the version in use that has these files, or else the next free number."""
        in_use = [version for version in (self.applied, self.trial[0]) if self.snapshot(version) == snapshot]
        return in_use[0] if in_use else int(self._store.get("latest_version", 0)) + 1

    def before(self, version: int) -> int:
        """Return the version that this one replaced."""
        return int(self._store.rows("SELECT follows FROM deployments WHERE version = ?", version)[0][0])

    def store(self, rollout: Rollout, snapshot: Snapshot | None) -> None:
        """Note that this rollout is in force. `snapshot` is that of its newest version, if that may be new."""
        store = self._store
        newest = rollout.deployments[-1].version
        with store.transaction():
            if snapshot is not None and newest > store.get("latest_version", 0):
                store.rows("INSERT INTO deployments VALUES (?, ?, ?)", newest, self.applied, snapshot.packed())
                store.put("latest_version", newest)
            store.put("version", rollout.applied.version)
            store.put("trial", (rollout.trial.version if rollout.trial else 0, sorted(rollout.first)))
            oldest = store.get("latest_version") - VERSIONS_KEPT
            store.rows("DELETE FROM deployments WHERE version <= ? AND version != ?", oldest, self.applied)
