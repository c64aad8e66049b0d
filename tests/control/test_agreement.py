"""`planner = "managers"`, against `plan` on the same requests: managers in threads, and then real agents."""

import json
import random
import time
import zlib
from collections import defaultdict
from contextlib import ExitStack, closing
from pathlib import Path
from unittest.mock import create_autospec

import pytest
from live_system import LENGTH, System, until, without_lua

from cachewright import InputError, load_scenario, plan
from cachewright.control.controller.controller import Controller
from cachewright.control.controller.inventory.deployment import read_deployment
from cachewright.control.controller.inventory.versions import Rollout
from cachewright.control.controller.plans.releases import Release
from cachewright.control.controller.store import Store
from cachewright.control.export import export_nginx
from cachewright.control.node.agent.access_log import AccessLog
from cachewright.control.node.agreement.demand import OwnDemand, open_state
from cachewright.control.node.agreement.messages import Holdings, Summary, split_header, unpack
from cachewright.control.node.agreement.service import Agreement
from cachewright.control.node.agreement.team import Team
from cachewright.control.node.nginx.build import Build
from cachewright.control.node.nginx.config import Local
from cachewright.control.node.peering.envelope import RefusedError
from cachewright.control.node.peering.transport import Transport
from cachewright.control.protocol.orders import Orders
from cachewright.lab.origin import body_of
from cachewright.model.clock import DAY
from cachewright.model.naming import Naming, Rule
from cachewright.settings.scenario_file import load_settings

KEY, START = "^/vod/([^/]+)/", 20_000 * DAY
SILENCE = 1.5
EDGES, SPACE = "abcd", {"a": 9000, "b": 7000, "c": 9000, "d": 8000, "p": 14_000, "q": 12_000}
# Its nodes first appear in the order of their names, so `plan` takes them in the order that the agents do.
LINKS = "source,target,cost\na,b,1\nc,d,2\na,p,2\nb,p,1\nc,q,1\nd,q,2\np,q,4\n"
PARENT = {"a": "p", "b": "p", "c": "q", "d": "q"}


def random_requests(seed, start=START):
    """(time, site, URL, size). Each site has its own taste, and sees only some of a title's files."""
    rng, rows = random.Random(seed), []
    for number in range(1500):
        site = rng.choice(EDGES)
        title = (int(60 * rng.random() ** 3) + 7 * seed + 3 * EDGES.index(site)) % 60
        url = f"{'xy'[title % 2]}.example/vod/t{title}/{rng.randrange(3)}.ts"
        rows.append((start + 20 * number + rng.randrange(20), site, url, 200 + zlib.crc32(url.encode()) % 500))
    return rows


def log(folder, rows):
    (folder / "logs").mkdir(parents=True, exist_ok=True)
    with (folder / "logs/access.log").open("a") as file:
        for when, _, url, size in rows:
            host, slash, path = url.partition("/")
            line = {"time": when, "method": "GET", "status": "200", "host": host, "url": slash + path, "bytes": size}
            print(json.dumps(line | {"content_length": str(size), "content_range": "", "from": "origin"}), file=file)


def scenario(name, keys, space=SPACE):
    Path("links.csv").write_text(LINKS)
    rows = "".join(f"{node},{size},{PARENT.get(node, '')}\n" for node, size in space.items())
    Path(f"{name}.csv").write_text("node,capacity,parent\n" + rows)
    Path(f"{name}.toml").write_text(
        f'topology = "links.csv"\nlink_cost = "cost"\nnodes = "{name}.csv"\norigin = ["p"]\norigin_cost = 6\n'
        f"key = '{KEY}'\nforecast = 'ema'\nhistory = '4h'\n{keys}\n"
    )
    return Path(f"{name}.toml")


def in_process(rows, keys, space=SPACE, held=None):
    """The pins by node, and the method's own counts."""
    lines = "".join(f"{when},{site},{url},{size},{size}\n" for when, site, url, size in rows)
    Path("trace.csv").write_text("time,site,item,bytes,size\n" + lines)
    if held:
        copies = "".join(f"{node},{title}\n" for node, titles in held.items() for title in titles)
        Path("previous.csv").write_text("node,item\n" + copies)
        keys += '\nprevious = "previous.csv"'
    result, pins = plan(load_scenario(scenario("reference", keys, space), logs="trace.csv")), defaultdict(set)
    for node, item in result.placement.select("node", "item").rows():
        pins[node].add(item)
    return dict(pins), result.summary()["stats"]


class Managers:
    """Their sealed messages are handed over as nginx would. One in `dead` sends and takes none."""

    def __init__(self, stack, monkeypatch, rows, keys, servers=tuple(SPACE), held=None):
        self._stack, self.names, self.held = stack, list(servers), held or {}
        self.agreements, self.dead, self.on_round = {}, set(), lambda sender: None
        self.of_another_release = set()  # They refuse every message.
        agents = "".join(f"{name[0]},{9000 + number},{name}\n" for number, name in enumerate(servers))
        Path("agents.csv").write_text("node,address,server\n" + agents)
        Path("tenants.csv").write_text("host,origin\nx.example,127.0.0.1:9\ny.example,127.0.0.1:9\n")
        live = 'agents = "agents.csv"\ntenants = "tenants.csv"\nstrategy = "proactive"\nplanner = "managers"\n'
        deployment = read_deployment(load_settings(scenario("live", live + keys), {}))
        self.controller = Controller(Store(Path("state")), Rollout(deployment), silence=SILENCE)
        stack.callback(self.controller.store.close)
        self.controller.replan_if_due(apply=True)
        self.take_orders()
        self.serve(rows)
        monkeypatch.setattr(Transport, "post", lambda _, address, body: self._post(body))
        stack.callback(lambda: [self.stop(name) for name in list(self.agreements)])
        for name in servers:
            self.start(name)

    @property
    def running(self):
        return {name: agreement._planner for name, agreement in self.agreements.items()}

    def take_orders(self):
        sent = {name: self.controller.orders(name).whole().model_dump_json() for name in self.names}
        self.given = {name: Orders.model_validate_json(text) for name, text in sent.items()}

    def change(self, names, change):
        """Give these servers the orders that `change` makes of theirs."""
        for name in names:
            self.given[name] = change(self.given[name])
            self.orders(name)

    def serve(self, rows):
        for site in EDGES:
            own, servers = [row for row in rows if row[1] == site], [name for name in self.names if name[0] == site]
            for place, name in enumerate(servers):
                log(Path(name), own[place :: len(servers)])
        self.now = rows[-1][0]

    def start(self, name):
        Path(name).mkdir(exist_ok=True)
        self.agreements[name] = Agreement(Path(name), lambda: self.now)
        self.orders(name)

    def stop(self, name):
        self.agreements.pop(name).close()

    def orders(self, name):
        files = {title: {f"{title}/0.ts": 1} for title in self.held.get(name, ())}
        return self.agreements[name].follow(self.given[name], files, ())

    def calls(self):
        return {name: planner.outcome.call for name, planner in self.running.items()}

    def agreed(self, left_out=(), since=0):
        """The pins by node, once every live manager has finished a call that lacks just these."""

        def is_done(name, manager):
            self.orders(name)
            outcome = manager.outcome
            is_latest = outcome and outcome.call == manager.team.call and outcome.call.time >= since
            return is_latest and set(outcome.status.left_out) == set(left_out)

        live = {name: manager for name, manager in self.running.items() if name not in left_out}
        until(lambda: all(is_done(*each) for each in live.items()))
        pins = {name: {pin.title for pin in manager.outcome.pins} for name, manager in live.items()}
        return {name: titles for name, titles in pins.items() if titles}

    def _post(self, body):
        line, _, payload = body[32:].partition(b"\n")
        sender, name, _ = json.loads(line)
        if name in self.of_another_release:
            return 403
        if {sender, name} & self.dead or (agreement := self.agreements.get(name)) is None:
            return None
        try:
            agreement._receive(body)
        except RefusedError:
            return 403
        if split_header(payload)[0].round is not None:
            self.on_round(sender)
        return 204


@pytest.fixture
def managers(monkeypatch):
    with ExitStack() as stack:
        yield lambda *arguments, **options: Managers(stack, monkeypatch, *arguments, **options)


LEASE = "\n[leases]\n'x.example' = 12000"


@pytest.mark.parametrize(
    ("seed", "keys"),
    [
        (0, "method = 'parallel'" + LEASE),
        (1, "method = 'parallel'\nbloom = 0.4\nseed = 5"),
        (2, "method = 'parallel'\nregions = 2\npartition = 'k-split'" + LEASE),
        (3, "method = 'holistic'\nfill_weight = 0\nalpha = 0.8" + LEASE),
        (4, "method = 'holistic'\nfill_weight = 0\nregions = 2"),
    ],
    ids=["parallel", "bloom", "regions", "holistic", "holistic in regions"],
)
def test_they_agree_on_the_in_process_plan(managers, seed, keys):
    rows = random_requests(seed)
    expected, stats = in_process(rows, keys)
    team = managers(rows, keys)
    assert len(expected) >= 4
    assert team.agreed() == expected
    statuses = [manager.outcome.status for manager in team.running.values()]
    # The summaries take a round.
    assert max(status.rounds for status in statuses) == 1 + stats.get("turns", stats["iterations"])
    assert {status.members for status in statuses} == {3 if "regions" in keys else 6}
    assert all(status.messages >= status.members - 1 and status.message_bytes for status in statuses)


def test_holistic_starts_from_what_is_held_and_keeps_to_the_fill_budget(managers):
    held = in_process(random_requests(1), "method = 'greedy'")[0]
    rows, keys = random_requests(2), "method = 'holistic'\nfill_weight = 8\nfill_budget = 15000"
    expected = in_process(rows, keys, held=held)[0]
    assert expected not in (held, in_process(rows, keys.replace("= 8", "= 0"), held=held)[0])
    assert managers(rows, keys, held=held).agreed() == expected


@pytest.mark.parametrize("method", ["parallel", "holistic"])
def test_one_that_dies_while_it_tells_its_decision_is_left_out_until_it_is_back(managers, method):
    rows, keys = random_requests(5), f"method = '{method}'\nfill_weight = 0\n[leases]\n'x.example' = "
    whole, others = in_process(rows, keys + "11800")[0], [row for row in rows if row[1] != "b"]
    without = in_process(others, keys + "10400", SPACE | {"b": 0})[0]  # b has 7/59 of the space, and of the lease.
    team, told = managers(rows, keys + "11800"), []
    team.agreed()

    def die_after_seven(sender):
        told.append(sender)
        if told.count("b") == 7:  # Its summary has reached all five, and its first decision only some.
            team.dead.add("b")

    team.on_round, team.now = die_after_seven, START + DAY
    assert team.agreed(left_out=["b"], since=team.now) == without
    assert team.running["a"].outcome.status.calls > 1
    team.stop("b")
    team.on_round, team.dead = lambda sender: None, set()
    team.start("b")
    assert team.agreed(since=team.now) == whole


def test_they_replan_on_schedule_and_when_told_but_not_for_a_restart(managers):
    first, second, keys = random_requests(0), random_requests(3, START + DAY), "method = 'parallel'"
    expected = in_process(first + second, keys)[0]
    team = managers(first, keys)
    assert team.agreed() != expected
    team.now = START + DAY - 1
    for site in EDGES:
        team.stop(site)
    team.serve(second)
    for site in EDGES:
        team.start(site)
    assert team.agreed(since=team.now) == expected

    call = team.running["a"].outcome.call
    team.stop("a")
    team.start("a")
    assert {pin.title for pin in team.orders("a").pins} == expected["a"]
    until(lambda: len(team.running["a"].team.present() or ()) == 6)
    assert (team.running["a"].team.call, team.running["a"].team.is_divided()) == (call, False)

    team.controller.drain("c", drained=True)
    number = team.controller.replan(apply=True, reason="operator")
    team.take_orders()
    team.orders("c")
    until(lambda: team.orders("a") and team.running["c"].outcome.status.generation == number)
    assert set(team.agreed()) == set(SPACE) - {"c"}


def test_the_servers_of_a_site_pool_their_demand_and_share_its_pins(managers):
    rows, keys = random_requests(6), "method = 'parallel'"
    expected = in_process(rows, keys)[0]
    team = managers(rows, keys, servers=["a1", "a2", "b", "c", "d", "p", "q"])
    assert team.agreed() == {name: expected[name[0]] for name in team.names}
    for manager in team.running.values():
        manager.team.hold(frozenset())
    until(lambda: all(server.is_usable for name in ("a1", "a2") for server in team.orders(name).servers))
    one, other = ({url for pin in team.orders(name).pins for url in pin.urls} for name in ("a1", "a2"))
    assert one
    assert other
    assert not one & other
    assert one | other <= {url for _, _, url, _ in rows if url.replace("/vod", "").rpartition("/")[0] in expected["a"]}


def test_routes_follow_what_live_peers_hold_and_outlast_a_restart(managers):
    team, title = managers(random_requests(0), ""), "x.example/t0"

    def route():
        return list(team.orders("a").routes.get(title, ()))

    for name in "bpd":
        team.running[name].team.hold(frozenset([title]))
    until(lambda: route() == ["b", "p"])
    assert (team.given["a"].parents, team.orders("a").parents) == ((), ("p",))
    team.stop("a")
    team.dead = {"b"}
    team.start("a")
    assert route() == ["b", "p"]
    until(lambda: route() == ["p", "d"])


def changed(orders, **terms):
    return orders.model_copy(update={"terms": orders.terms.model_copy(update=terms)})


def test_rows_in_another_order_change_nothing(managers):
    def reordered(orders):
        terms = orders.terms
        nodes = tuple(node.model_copy(update={"region": 7 - node.region}) for node in terms.nodes[::-1])
        links = tuple(link[::-1] for link in terms.links[::-1])
        orders = changed(orders, nodes=nodes, links=links, link_cost=terms.link_cost[::-1])
        return orders.model_copy(update={"servers": orders.servers[::-1], "tenants": orders.tenants[::-1]})

    rows, keys = random_requests(3), "method = 'holistic'\nfill_weight = 0" + LEASE
    team = managers(rows, keys)
    expected, planners = team.agreed(), team.running
    team.change("acq", reordered)
    assert team.running == planners
    team.stop("c")
    team.start("c")
    team.now = START + DAY
    assert team.agreed(since=team.now) == expected == in_process(rows, keys)[0]


def test_a_trial_keeps_its_pins_and_routes_while_the_rest_plan_and_then_all_agree(managers, monkeypatch):
    def with_lease(orders):
        return changed(orders, leases={"x.example": 12_000.0})

    rows, keys = random_requests(0), "method = 'parallel'"
    team = managers(rows, keys)
    before = team.agreed()
    team.change("p", with_lease)  # Alone it would pin nothing, having no clients of its own.
    for name, title in (("p", "x.example/at-p"), ("a", "x.example/at-a")):
        team.agreements[name].hold([title])
    until(lambda: team.orders("a").routes.get("x.example/at-p") == ("p",))
    until(lambda: team.orders("p").routes.get("x.example/at-a") == ("a",))
    team.now = START + DAY
    assert team.agreed(left_out=["p"], since=team.now) == in_process(rows, keys, SPACE | {"p": 0})[0]
    calls = team.calls()
    time.sleep(2.5 * SILENCE)
    assert (team.calls(), {pin.title for pin in team.orders("p").pins}) == (calls, before["p"])
    assert team.orders("a").parents == ("p",)

    team.now += 1
    monkeypatch.setattr(Team, "convene", convene := create_autospec(Team.convene, side_effect=Team.convene))
    for name in "abcdq":  # The change reaches one after another.
        team.change(name, with_lease)
        time.sleep(0.1)
    assert team.agreed(since=team.now) == in_process(rows, keys + LEASE)[0] != before
    assert {len(call.args[1]) for call in convene.call_args_list} == {6}


def test_a_trial_that_outlasts_a_replan_plans_by_itself(managers):
    team = managers(random_requests(0), "")
    team.agreed()
    team.change("ab", lambda orders: changed(orders, replan=0.5))
    until(lambda: team.agreements["a"].status.left_out == ("c", "d", "p", "q"))
    assert (team.agreements["a"].status.pins > 0, team.agreements["c"].status.left_out) == (True, ())


def test_a_server_that_only_some_know_of_is_passed_over_and_then_joins(managers):
    rows, keys, old = random_requests(6), "method = 'parallel'", ["a1", "b", "c", "d", "p", "q"]
    team = managers(rows, keys, servers=["a2", *old])
    expected, whole = team.agreed(), dict(team.given)
    team.now += 1
    team.change(old, lambda orders: orders.model_copy(update={"servers": orders.servers[1:]}))
    until(lambda: {team.agreements[name].status.members for name in old} == {6})
    time.sleep(2.5 * SILENCE)
    assert team.agreements["a2"].status.members == 7  # It keeps the pins of its last agreement.
    team.now += 1
    team.change(old, lambda orders: whole[orders.name])
    assert team.agreed(since=team.now) == expected


def test_an_agent_of_another_release_is_left_out_but_serves_as_the_controller_says(managers):
    def as_reported(orders):
        servers = tuple(server.model_copy(update={"is_usable": True}) for server in orders.servers)
        return orders.model_copy(update={"servers": servers, "routes": {"x.example/new": ("p",)}})

    team = managers(random_requests(0), "")
    team.agreements["p"].hold(["x.example/old"])
    until(lambda: "x.example/old" in team.orders("a").routes)
    team.stop("p")
    team.of_another_release = {"p"}
    team.change("a", as_reported)
    team.now = START + DAY
    assert team.agreed(left_out=["p"], since=team.now)
    orders = team.orders("a")
    assert (orders.parents, orders.routes, team.agreements["a"].problem) == (("p",), {"x.example/new": ("p",)}, "")


def test_demand_is_faded_sums_of_the_best_titles_within_a_bound():
    rules = (Rule(pattern=r"\.m3u8$", pin=False),)
    rows = [(START + DAY * day, "a", f"x.example/vod/t{title}/0.ts", 100) for day in (0, 1) for title in range(50)]
    rows += [(START + DAY, "a", f"x.example/vod/t7/{file}", 40) for file in ("1.ts", "index.m3u8")]
    log(Path("a"), rows)
    with closing(open_state(Path("a"))) as database:
        demand = OwnDemand(database, AccessLog(Path("a/logs")), Naming(key=KEY, rules=rules), DAY, most=1000)
        demand.catch_up(START + DAY)
        demand.catch_up(START + DAY)
        demand.bar(["x.example/t7"], START + DAY)
        titles = {row.title: row for row in demand.titles(START + 2 * DAY)}
        assert 5 <= len(titles) == len(database.rows("SELECT * FROM files")) - 1 < 10
        best = titles["x.example/t7"]
        assert (best.sent, best.may_pin) == (pytest.approx(100 / 4 + 140 / 2), False)
        assert best.files == {"x.example/vod/t7/0.ts": 100, "x.example/vod/t7/1.ts": 40}
        assert all(row.may_pin for row in demand.titles(START + 9 * DAY))
        assert demand.titles(START + 40 * DAY) == ()


@pytest.mark.parametrize("body", [b"", b"not zlib", zlib.compress(b'{"titles": ["x.example/a b"]}')])
def test_a_malformed_message_is_refused(body):
    for kind in (Summary, Holdings):
        with pytest.raises(RefusedError):
            unpack(kind, body)
    with pytest.raises(RefusedError):
        split_header(body)


@pytest.mark.parametrize(
    ("command", "flags", "words"),
    [
        ("controller", ["--strategy", "auto"], "strategy can't be"),
        ("controller", ["--method", "greedy"], "parallel or holistic"),
        ("controller", ["--forecast", "pooled"], "Use ema"),
        ("controller", ["--reactive-share", "adaptive"], "adaptive"),
        ("controller", ["--fill-budget", "1MB"], "fill_budget"),
        ("controller", ["--approve"], "--approve"),
        ("lab", [], "the lab can't run"),
    ],
)
def test_what_the_managers_cant_do_is_refused(cli, tmp_path, command, flags, words):
    with ExitStack() as stack:
        run = cli(command, System(tmp_path, stack, keys='planner = "managers"\n').scenario, *flags)
    assert (run.code, "planner = 'managers'" in run.err, words in " ".join(run.err.split())) == (2, True, True)


def test_the_controller_has_no_plan_to_preview_or_return_to(managers):
    controller = managers(random_requests(0), "").controller
    with pytest.raises(InputError, match="no previews"):
        controller.replan(apply=False, reason="operator")
    with pytest.raises(InputError, match="no earlier pins"):
        controller.roll_back()
    with pytest.raises(InputError, match="releases"):
        controller.announce(Release(time=START, files=[{"url": "x.example/vod/new/0.ts", "size": 1}]))
    with pytest.raises(InputError, match="no plan to export"):
        export_nginx(controller.deployment, Path("out"), Local((), 0, ""), Build())


def test_a_cache_without_lua_serves_and_says_why_it_takes_no_part(nginx, tmp_path):
    with ExitStack() as stack:
        system = System(tmp_path, stack, keys='planner = "managers"\n', environment=without_lua(nginx, tmp_path))
        for name in ("controller", "a"):
            system.start(name)
        row = until(lambda: (own := system.caches()["a"])["state"] == "serving" and own)
        assert "planner = 'managers' needs nginx's Lua module" in row["problem"]
        assert "no part in an agreement" in row["why_not_pinning"]
        assert system.get("a", "/vod/one/0.ts").body == body_of("/vod/one/0.ts", LENGTH)


def test_real_agents_agree_lose_one_in_a_round_and_go_on_without_the_controller(nginx, tmp_path):
    def path(title):
        return f"/vod/{title}/0.ts"

    def ask(name, **counts):
        for title, count in counts.items():
            for _ in range(count):
                assert system.get(name, path(title)).body == body_of(path(title), LENGTH)
        system.served_from(name, path(title))  # The log has them all once it has this one.

    def pinned():
        return {name: {file.url.split("/")[2] for file in system.stored(name, "", "pins")} for name in "abp"}

    def planned():
        """In one process, from the caches' logs, for the half of their space that is for pins."""
        logged = ((name, AccessLog(folder / name / "logs").read({})[0]) for name in "ab")
        rows = "".join(f"{entry.time},{name},{entry.url},{LENGTH}\n" for name, entries in logged for entry in entries)
        Path("trace.csv").write_text("time,site,item,bytes\n" + rows)
        Path("half.csv").write_text((folder / "nodes.csv").read_text().replace("80kB", "40kB"))
        keys = {"logs": "trace.csv", "nodes": "half.csv", "forecast": "ema", "method": "parallel"}
        copies = plan(load_scenario(system.scenario, **keys)).placement.select("node", "item").rows()
        return {name: {item.split("/")[1] for node, item in copies if node == name} for name in "abp"}

    def agreement(name, number):
        own = system.caches()[name]["agreement"]
        return own and own["generation"] == number and own

    def is_routed(pins):
        """Whether a is served a title that only b pins, and one that only p does, by them."""
        titles = [min(pins[peer] - pins["a"] - pins[other]) for peer, other in ("bp", "pb")]
        for own_copy in (file for title in titles for file in system.stored("a", title)):
            own_copy.remove()
        return [system.served_from("a", path(title)) for title in titles] == ["pin-b", "pin-p"]

    with ExitStack() as stack:
        # Two pins at each cache. The folder's name is too long for a socket.
        (folder := tmp_path / ("long" * 25)).mkdir()
        system = System(folder, stack, keys='planner = "managers"\nbloom = 0.01\n', room="80kB")
        system.start("controller", "--silence", "6")
        for name in "abp":
            system.start(name)
        until(lambda: all(agreement(name, 1) for name in "abp"), 180)
        ask("a", one=12, two=9, three=3)
        ask("b", four=11, five=7, six=1)
        first = planned()
        system.api.post("/v1/generations", json={"apply": True}).raise_for_status()
        until(lambda: pinned() == first, 120)
        until(lambda: is_routed(first))
        assert "Agreement on pins" in system.api.get("/").text

        with system.frozen([system.processes["p"].pid]):  # So that it is called, and dies while the others wait.
            number = system.api.post("/v1/generations", json={"apply": True}).json()["number"]
            until(lambda: system.caches()["a"]["generation"] == number)
            time.sleep(1.5)
            system.kill("p")
        status = until(lambda: agreement("a", number))
        assert (status["left_out"], status["members"], status["pins"]) == (["p"], 2, 2)
        assert status["calls"] > 1
        assert status["messages"] > status["rounds"] >= 3

        for name in ("controller", "a"):
            system.kill(name)
        ask("b", seven=30)
        second = planned()
        assert "seven" in second["b"] | second["p"]
        for name in "ap":  # p had no part in the last agreement, so there is another.
            system.start(name)
        until(lambda: pinned() == second)
        until(lambda: is_routed(second))
