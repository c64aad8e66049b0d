"""Asking the servers what they hold of one URL."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from threading import Lock
from typing import Any

from cachewright.control.controller.inventory.urls import copy_named_by, deployments_serving
from cachewright.control.controller.inventory.versions import Rollout
from cachewright.control.protocol.questions import Holding
from cachewright.model.naming import any_title_of, rule_for


class Lookup:
    def __init__(self, text: str, rollout: Rollout, reachable: set[str]) -> None:
        """Only the servers that are `reachable` are waited for."""
        names = {each: copy_named_by(text, each) for each in deployments_serving(text, rollout.deployments)}
        self._deployment, self._name = next(iter(names.items()))
        # In a trial, the servers may name the copy in two ways.
        self._name_at = {server: names[own] for server, own in rollout.deployment_of.items() if own in names}
        self._awaited = reachable & self._name_at.keys()
        self._answers: dict[str, Holding] = {}

    @property
    def is_complete(self) -> bool:
        return not self._awaited

    def question_for(self, server: str) -> str | None:
        return self._name_at[server] if server in self._awaited else None

    def take(self, server: str, holdings: Mapping[str, Holding]) -> None:
        if (name := self.question_for(server)) and name in holdings:
            self._answers[server] = holdings[name]
            self._awaited.remove(server)

    def result(self) -> dict[str, Any]:
        naming = self._deployment.naming
        rule = rule_for(self._name, naming)
        answers = {server: self._answers[server] for server in self._name_at if server in self._answers}
        copies = {server: own for server, own in answers.items() if own.files or own.pinned}
        return {
            "name": self._name,
            "title": any_title_of(self._name, naming.keys),
            "rule": rule and rule.model_dump(),
            "holders": list(copies),
            "copies": {server: own.model_dump(exclude={"why_not_stored"}) for server, own in copies.items()},
            "why_not_stored": _reasons(answers),
            "unanswered": [server for server in self._name_at if server not in answers],
        }


class Lookups:
    """Those that wait for answers."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._open: list[Lookup] = []

    @contextmanager
    def asking(self, lookup: Lookup) -> Iterator[None]:
        with self._lock:
            self._open.append(lookup)
        try:
            yield
        finally:
            with self._lock:
                self._open.remove(lookup)

    def questions_for(self, server: str) -> tuple[str, ...]:
        with self._lock:
            return tuple({name: None for lookup in self._open if (name := lookup.question_for(server))})

    def take(self, server: str, holdings: Mapping[str, Holding]) -> None:
        with self._lock:
            for lookup in self._open:
                lookup.take(server, holdings)


def _reasons(answers: Mapping[str, Holding]) -> str | None:
    servers_by_reason: dict[str, list[str]] = {}
    for server, holding in answers.items():
        if holding.why_not_stored:
            servers_by_reason.setdefault(holding.why_not_stored, []).append(server)
    return " ".join(f"{reason} ({', '.join(servers)})" for reason, servers in servers_by_reason.items()) or None
