"""Following the orders: nginx, the managers and the old pins. It neither loads files nor purges them."""

import time

from cachewright.control.node.agent.configuring import Configurer
from cachewright.control.node.agent.filling import Filler
from cachewright.control.node.agent.manager_process import ManagerProcess
from cachewright.control.node.agent.pace import Pace
from cachewright.control.node.agent.problems import Problems
from cachewright.control.node.agreement.service import Agreement
from cachewright.control.node.nginx.process import Nginx
from cachewright.control.node.storage.pin_store import PinStore
from cachewright.control.protocol.orders import Orders
from cachewright.control.protocol.reports import AgreementStatus, ManagerStatus
from cachewright.errors import CachewrightError
from cachewright.formats.database import Database

_URGENT = ("purges", "uncached", "uncached_prefixes", "drained")  # Followed even of orders that nginx refuses.


class Follower:
    def __init__(
        self,
        database: Database,
        nginx: Nginx,
        configurer: Configurer,
        pins: PinStore,
        filler: Filler,
        manager: ManagerProcess,
        pace: Pace,
        problems: Problems,
        last_good: Orders | None,
    ) -> None:
        self._database = database
        self._nginx = nginx
        self._configurer = configurer
        self._pins = pins
        self._filler = filler
        self._manager = manager
        self._pace = pace
        self._problems = problems
        self._agreement = Agreement(nginx.folder, pace.clock)
        self._last_good = last_good  # The controller's last orders that nginx took.
        self._refused_until: dict[int, float] = {}  # By version.
        self._refusal = ""
        self._leaving: dict[str, float] = {}  # Pins that peers were told to stop using, and when they may go.
        self._is_managed = database.get("is_managed", False)
        self._audited_purge = -1  # The last purge whose removals the manager knows of.
        self.manager_status: ManagerStatus | None = None
        self.agreement_status: AgreementStatus | None = None

    def follow(self, given: Orders) -> None:
        """Follow these orders, or if nginx refuses them, the last that it took."""
        if time.monotonic() >= self._refused_until.get(given.version, 0):
            self._refusal = self._try_to_follow(given)
            self._refused_until = {given.version: time.monotonic() + self._pace.retry} if self._refusal else {}
        if not self._refusal or self._last_good is None or given is self._last_good:
            self._refused_until = {}
            self._problems.note("nginx", self._refusal)
            return
        urgent = {field: getattr(given, field) for field in _URGENT}
        is_current = all(getattr(self._last_good, field) == value for field, value in urgent.items())
        if failure := self._try_to_follow(self._last_good if is_current else self._last_good.model_copy(update=urgent)):
            self._refused_until = {}  # The fault isn't in the change, so it may pass at any time.
        self._problems.note("nginx", failure or f"It keeps its last good configuration. {self._refusal}")

    def held(self) -> frozenset[str]:
        """Return the titles that peers may be sent here for."""
        routed = self._configurer.serving.pins if self._configurer.serving else frozenset()
        return routed.difference(self._leaving).intersection(self._pins.files)

    @property
    def is_making_room(self) -> bool:
        return not self._pins.files.keys().isdisjoint(self._leaving)

    def close(self) -> None:
        self._manager.stop()
        self._agreement.close()

    def _try_to_follow(self, given: Orders) -> str:
        """Return why it failed, if it did."""
        try:
            self._follow(given)
        except (CachewrightError, OSError) as error:
            return str(error)
        return ""

    def _follow(self, given: Orders) -> None:
        orders = given
        with self._problems.noting("planner"):
            if given.terms is not None and not self._nginx.build.has_lua:
                raise CachewrightError("It pins nothing: planner = 'managers' needs nginx's Lua module. Install that.")
            orders = self._with_agreed_pins(given)
            if problem := self._agreement.problem:
                raise CachewrightError(problem)
        self._problems.note("names", self._configurer.look_up_names(orders))
        self._configure(orders)
        if given is not self._last_good:
            self._database.put("orders", given.model_dump_json())
            self._last_good = given
        with self._problems.noting("manager"):
            self._brief_manager(orders)
        self.manager_status = self._manager.status
        self.agreement_status = self._agreement.status
        self._retire_pins(orders)
        self._configure(orders)
        self._agreement.hold(self.held())

    def _with_agreed_pins(self, given: Orders) -> Orders:
        """Return the orders with the pins and the routes that the managers have agreed on, if they plan."""
        serving = self._configurer.serving
        unpinnable = self._filler.unpinnable(serving.orders) if serving and given.terms else {}
        return self._agreement.follow(given, self._pins.files, unpinnable)

    def _configure(self, orders: Orders) -> None:
        is_managed = self._is_managed and self._nginx.build.has_lua and orders.cooperation is not None
        pins = self._filler.routable.intersection(self._pins.files)
        self._configurer.apply(orders, pins, self._reactive(orders), is_managed=is_managed)

    def _brief_manager(self, orders: Orders) -> None:
        """The cache runs as lru until its manager has first answered, which may take a minute of compiling."""
        cooperation = orders.cooperation if self._nginx.build.has_lua else None
        brief = {"cooperation": cooperation, "reactive": self._reactive(orders), "pins": (), "routes": {}}
        self._manager.follow(orders.model_copy(update=brief), self._nginx.local.tuning.levels)
        purged = self._database.get("purged", 0)
        if self._is_managed != (cooperation is not None):
            self._is_managed = cooperation is not None
            self._database.put("is_managed", self._is_managed)
            self._configure(orders)
        elif purged == self._audited_purge:
            return
        self._audited_purge = purged
        if self._is_managed:
            self._manager.call("audit")

    def _retire_pins(self, orders: Orders) -> None:
        """Old pins stay until their successors may be loaded, and until the peers have heard that they are going."""
        now = time.monotonic()
        unwanted = self._pins.files.keys() - {pin.title for pin in orders.pins}
        is_overfull = sum(self._pins.used_by_pool(orders).values()) > orders.capacity
        going = unwanted if is_overfull or self._filler.window_is_open(orders) else set()
        self._leaving = {title: self._leaving.get(title, now + self._pace.grace) for title in going}
        self._pins.remove([title for title, due in self._leaving.items() if due <= now])

    def _reactive(self, orders: Orders) -> dict[str, float]:
        """Return each pool's space for now. It grows only as the pins that it is to replace go."""
        used = self._pins.used_by_pool(orders)
        overdrawn = {pool: max(used[pool] - room, 0) for pool, room in orders.pin_room.items()}
        spaces = {pool: max(space - overdrawn[pool], 0) for pool, space in orders.reactive.items()}
        shrink = min(1.0, max(orders.capacity - sum(used.values()), 0) / (sum(spaces.values()) or 1))
        return {pool: space * shrink for pool, space in spaces.items()}
