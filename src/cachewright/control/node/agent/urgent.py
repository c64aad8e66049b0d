"""The orders that can't wait for a reload: purges and drains. With Lua they reach nginx by themselves."""

from collections.abc import Iterable
from contextlib import suppress
from threading import Lock

from pydantic import Field

from cachewright.control.node.agent.state import State
from cachewright.control.node.nginx import runtime
from cachewright.control.node.nginx.process import Nginx
from cachewright.control.node.spare import write_anyhow
from cachewright.control.node.storage.disks import Disk
from cachewright.control.protocol.fields import Message
from cachewright.control.protocol.orders import Orders, Pattern, Purge
from cachewright.errors import CachewrightError


class Urgent(Message):
    """These fields of the orders."""

    purges: dict[int, Purge] = Field(default_factory=dict)
    uncached: tuple[str, ...] = ()
    uncached_prefixes: tuple[str, ...] = ()
    uncached_patterns: tuple[Pattern, ...] = ()
    drained: bool = False
    drain_time: float = 0

    @staticmethod
    def of(orders: Orders) -> "Urgent":
        return Urgent.model_construct(**{field: getattr(orders, field) for field in Urgent.model_fields})

    def put_into(self, orders: Orders) -> Orders:
        return orders.model_copy(update=dict(self))

    def after(self, earlier: "Urgent") -> "Urgent":
        """Return them with the later of the two drains. A restored controller may have lost one."""
        if self.drain_time >= earlier.drain_time:
            return self
        return self.model_copy(update={"drained": earlier.drained, "drain_time": earlier.drain_time})

    @property
    def unsettled(self) -> Purge:
        """All that some cache has yet to purge."""
        return Purge(titles=self.uncached, prefixes=self.uncached_prefixes, patterns=self.uncached_patterns)

    def is_purging(self, title: str, urls: Iterable[str]) -> bool:
        """Tell whether some cache has yet to finish a purge of a title's files."""
        titles = set(self.uncached)
        prefixes = self.unsettled.all_prefixes
        return title in titles or any(url in titles or url.startswith(prefixes) for url in urls)


class Bulletin:
    """Keeps nginx told of the urgent orders and of the disks. Any thread may use it."""

    def __init__(self, state: State, nginx: Nginx, stored: Orders | None) -> None:
        self._state = state
        self._nginx = nginx
        self._lock = Lock()
        saved = state.get("urgent")
        self.urgent = Urgent.model_validate(saved) if saved else Urgent.of(stored) if stored else Urgent()
        self.purged: int = state.get("purged", 0)  # The last purge that is done.

    @property
    def pending(self) -> dict[int, Purge]:
        return {number: purge for number, purge in sorted(self.urgent.purges.items()) if number > self.purged}

    def take(self, urgent: Urgent) -> None:
        if (urgent := urgent.after(self.urgent)) != self.urgent:
            self.urgent = urgent
            self._state.put("urgent", urgent.model_dump(mode="json"))

    def publish(self, disks: Iterable[Disk], *, is_running: bool) -> bool:
        """Returns whether no fetch that began before a pending purge can still store one of its files."""
        if not self._nginx.build.has_lua:
            return True
        with self._lock:
            urgent = self.urgent
            text = runtime.runtime_text(
                disks, self.pending.values(), urgent.unsettled, is_drained=urgent.drained
            ).encode()
            answer = self._nginx.ask("/runtime", text) if is_running else "taken"
            with suppress(OSError):  # It is only for nginx's next start, and the state's own fault is in the status.
                write_anyhow(self._nginx.folder / runtime.FILE, text)
        if answer not in ("taken", "busy"):
            raise CachewrightError(f"nginx doesn't take the purges and the disks' states: {answer or 'no answer'}.")
        return answer == "taken"
