"""Following the orders: nginx, the managers and the old pins. It neither loads files nor purges them."""

import time
from contextlib import suppress

from cachewright.control.node.agent.configuring import Configurer
from cachewright.control.node.agent.filling import Filler
from cachewright.control.node.agent.manager_process import ManagerProcess
from cachewright.control.node.agent.pace import Pace
from cachewright.control.node.agent.problems import Problems
from cachewright.control.node.agent.state import State
from cachewright.control.node.agent.urgent import Urgent
from cachewright.control.node.agreement.service import Agreement
from cachewright.control.node.nginx.process import Nginx
from cachewright.control.node.storage.pin_store import PinStore
from cachewright.control.protocol.orders import Orders
from cachewright.control.protocol.reports import AgreementStatus
from cachewright.errors import CachewrightError


class Follower:
    def __init__(
        self,
        state: State,
        nginx: Nginx,
        configurer: Configurer,
        pins: PinStore,
        filler: Filler,
        manager: ManagerProcess,
        pace: Pace,
        problems: Problems,
        last_good: Orders | None,
    ) -> None:
        self._state = state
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
        self._cooperates = state.get("is_managed", False)  # Whether nginx asks the manager about each miss.
        self._gatherings_told = 0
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
        urgent = Urgent.of(given)  # Without Lua they are in the configuration, and are followed even so.
        last_good = self._last_good if Urgent.of(self._last_good) == urgent else urgent.put_into(self._last_good)
        if failure := self._try_to_follow(last_good):
            self._refused_until = {}  # The fault isn't in the change, so it may pass at any time.
        self._problems.note("nginx", failure or f"It keeps its last good configuration. {self._refusal}")

    def held(self) -> frozenset[str]:
        """Return the titles that peers may be sent here for."""
        routed = self._configurer.serving.pins if self._configurer.serving else frozenset()
        return routed.difference(self._leaving).intersection(self._pins.files)

    @property
    def is_making_room(self) -> bool:
        return not self._pins.files.keys().isdisjoint(self._leaving)

    @property
    def is_indexed(self) -> bool:
        """Tell whether the manager knows of every file, or is looking for those that it doesn't."""
        return not self._nginx.build.has_lua or self._gatherings_told == self._configurer.gatherings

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
        if self._nginx.build.has_lua:
            with suppress(CachewrightError):  # Briefing it will tell of that.
                self._manager.start(self._brief(orders), self._pins.levels, self._pins.disks.all)
        self._configure(orders)
        if given is not self._last_good:
            self._state.put("orders", given.model_dump_json())
            self._last_good = given
        with self._problems.noting("manager"):
            if self._nginx.build.has_lua:
                self._brief_manager(orders)
        self._problems.note("hosts", " ".join(self._configurer.serving.refusals if self._configurer.serving else ()))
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
        cooperates = self._cooperates and self._nginx.build.has_lua and orders.cooperation is not None
        pins = self._filler.routable.intersection(self._pins.files)
        self._configurer.apply(orders, pins, self._reactive(orders), self._pins.disks.all, cooperates=cooperates)

    def _brief(self, orders: Orders) -> Orders:
        return orders.model_copy(update={"reactive": self._reactive(orders), "pins": (), "routes": {}})

    def _brief_manager(self, orders: Orders) -> None:
        """The cache runs as lru until its manager has first cooperated, which may take a minute of compiling."""
        if not self.is_indexed:
            self._manager.call("audit")
            self._gatherings_told = self._configurer.gatherings
        self._manager.follow(self._brief(orders), self._pins.files)
        if self._cooperates != (orders.cooperation is not None):
            self._cooperates = orders.cooperation is not None
            self._state.put("is_managed", self._cooperates)

    def _retire_pins(self, orders: Orders) -> None:
        """Old pins stay until their successors may be loaded, and until the peers have heard that they are going."""
        now = time.monotonic()
        unwanted = self._pins.files.keys() - {pin.title for pin in orders.pins}
        is_overfull = sum(self._pins.used_by_pool(orders).values()) > orders.capacity
        going = unwanted if is_overfull or self._pace.is_open(orders.window) else set()
        self._leaving = {title: self._leaving.get(title, now + self._pace.grace) for title in going}
        self._pins.remove([title for title, due in self._leaving.items() if due <= now])

    def _reactive(self, orders: Orders) -> dict[str, float]:
        """Return each pool's space for now. It grows only as the pins that it is to replace go."""
        used = self._pins.used_by_pool(orders)
        overdrawn = {pool: max(used[pool] - room, 0) for pool, room in orders.pin_room.items()}
        spaces = {pool: max(space - overdrawn[pool], 0) for pool, space in orders.reactive.items()}
        shrink = min(1.0, max(orders.capacity - sum(used.values()), 0) / (sum(spaces.values()) or 1))
        return {pool: space * shrink for pool, space in spaces.items()}
