"""Versions of the deployment, on a controller with no agents: what a reload says, refuses, stores and undoes."""

from contextlib import closing
from pathlib import Path

import pytest

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.plans.generation import Title
from cachewright.control.controller.reloading import Files, Reloader, start
from cachewright.control.controller.web.status import status_of
from cachewright.control.protocol.reports import Report, Status, Usage
from cachewright.errors import InputError

NOW = 1_800_000_000.0
FILES = {
    "links.csv": "source,target\na,p\nb,p\n",
    "nodes.csv": "node,capacity,parent\na,1MB,p\nb,1MB,p\np,8MB,\n",
    "agents.csv": "node,address,server\na,8001,a\nb,8011,b\np,8021,p\n",
    "tenants.csv": "host,origin,auth,secret\ntv.example,127.0.0.1:9,,\nx.example,127.0.0.1:9,secure_link,sesame\n",
    "rules.csv": "pattern,ttl,pin\n^/live/,60s,no\n",
    "scenario.toml": 'topology = "links.csv"\norigin = ["p"]\norigin_cost = 5\nstrategy = "hybrid"\nfill_weight = 0\n'
    + "".join(f'{name} = "{name}.csv"\n' for name in ("nodes", "agents", "tenants", "rules")),
}


class Deployed:
    def __init__(self):
        for name, text in FILES.items():
            Path(name).write_text(text)
        self.controller = None
        self.restart()

    def restart(self, from_applied=False):
        self.close()
        files = Files(Path("scenario.toml"), {"seed": "1"})
        self.controller = Controller(*start(Path("state"), files, from_applied=from_applied), 60, lambda: NOW)
        self.reloader = Reloader(self.controller, files)
        self.reloader.look_at_files()
        self.controller.replan_if_due(apply=True)

    def close(self):
        if self.controller:
            self.controller.store.close()

    def orders(self, name):
        return self.controller.orders(name).whole()

    def versions(self):
        return {name: self.orders(name).version for name in self.controller.fleet.records}

    def report(self, name, path, source=""):
        counts = [{"time": NOW - 600, "url": f"tv.example{path}", "requests": 50, "bytes": 50_000, "size": 1000}]
        usage = [Usage(time=NOW - 600, host="tv.example", kind="served", detail=source, requests=50, bytes=50_000)]
        self.controller.take_report(name, Report(stream="0" * 8, number=1, counts=counts, usage=usage))


@pytest.fixture
def deployed():
    with closing(Deployed()) as deployed:
        yield deployed


def edit(name, old, new):
    assert old in Path(name).read_text()
    Path(name).write_text(Path(name).read_text().replace(old, new))


def append(name, line):
    Path(name).write_text(Path(name).read_text() + line + "\n")


@pytest.mark.parametrize(
    ("name", "old", "new", "said", "replans"),
    [
        ("tenants.csv", "tv.example", "new.example", ["Remove the tenant tv.example.", "Add the tenant new."], False),
        ("tenants.csv", "9,,", "10,,", ["Change origin of the tenant tv.example from http://127.0.0.1:9 to"], False),
        ("tenants.csv", "sesame", "barley", ["Change secret of the tenant x.example."], False),
        ("agents.csv", "b,8011,b", "b,8011,b\nb,8031,b2", ["Add the server 'b2', with node 'b', address"], False),
        ("agents.csv", "8011", "8012", ["Change address of the server 'b'"], False),
        ("nodes.csv", "a,1MB", "a,1.5MB", ["Change capacity of the node 'a' from 1 MB to 1.5 MB."], True),
        ("links.csv", "a,p", "a,p\nb,a", ["Add the link 'a' - 'b', with cost 1."], True),
        ("links.csv", "a,p", "a,p\nc,a", ["Add the node 'c'", "Add the link 'a' - 'c'"], False),
        ("rules.csv", "60s", "2m", ["Change rules of the scenario from pattern ^/live/, ttl 60,"], True),
        ("scenario.toml", "hybrid", "lru", ["Change strategy of the scenario from hybrid to lru."], True),
        ("scenario.toml", "fill_w", 'leases."x.example" = "2MB"\nfill_w', ["lease of the tenant x.example"], True),
    ],
)
def test_a_preview_says_what_changes_and_changes_nothing(deployed, name, old, new, said, replans):
    before = deployed.orders("a")
    edit(name, old, new)
    answer = deployed.reloader.reload(apply=False)
    assert len(answer["changes"]) == len(said)
    assert all(part in change for part, change in zip(said, answer["changes"], strict=True)), answer["changes"]
    assert (answer["replans"], "sesame" in str(answer), "barley" in str(answer)) == (replans, False, False)
    assert deployed.orders("a") == before
    deployed.reloader.reload(apply=True)
    deployed.controller.replan_if_due(apply=True)
    assert (deployed.orders("a").version, deployed.orders("a").generation) == (2, before.generation + replans)


def test_the_order_of_rows_is_no_change(deployed):
    for name in ("links.csv", "nodes.csv", "agents.csv", "tenants.csv"):
        header, *rows = Path(name).read_text().splitlines()
        Path(name).write_text("\n".join([header, *reversed(rows)]))
    answer = deployed.reloader.reload(apply=True)
    assert (answer["changes"], answer["evicted"], answer["replans"]) == ([], 0, False)


def test_an_edit_reaches_no_replan_until_it_is_applied(deployed):
    deployed.report("a", "/film.ts")
    append("rules.csv", "film,,no")
    for name in ("links.csv", "nodes.csv", "agents.csv"):
        Path(name).unlink()
    deployed.controller.replan(apply=True, reason="operator")
    deployed.controller.estimate_savings()
    assert [pin.title for pin in deployed.orders("a").pins] == ["tv.example/film.ts"]


@pytest.mark.parametrize(
    ("name", "line", "said"),
    [
        ("tenants.csv", "new.example,ftp://origin,,", "tenants.csv, line 4"),
        ("agents.csv", "nowhere,8031,n", "agents.csv, line 5"),
        ("rules.csv", "(,1s,yes", "rules.csv, line 3"),
        ("nodes.csv", "a,lots,p", "nodes.csv, line 5"),
        ("scenario.toml", 'objects = "absent.csv"', "absent.csv: there is no such file"),
        ("scenario.toml", 'objects = "links.csv"', "links.csv, line 1: there is no column 'item'"),
        ("scenario.toml", 'releases = "links.csv"', "links.csv, line 1: there is no column 'item'"),
        ("scenario.toml", 'method = "gredy"', "Did you mean 'greedy'"),
        ("scenario.toml", 'forecast = "emma"', "Did you mean 'ema'"),
        ("scenario.toml", "oops", "scenario.toml, line 10"),
    ],
)
def test_bad_input_is_refused_with_its_place(deployed, name, line, said):
    append(name, line)
    with pytest.raises(InputError, match=said):
        deployed.reloader.reload(apply=True)
    deployed.restart(from_applied=True)
    assert set(deployed.versions().values()) == {1}
    assert said in status_of(deployed.controller)["warnings"][0]


def test_a_trial_outlasts_a_restart_and_then_goes_everywhere(deployed):
    append("tenants.csv", "new.example,127.0.0.1:9,,")
    append("agents.csv", "b,8031,b2\nb,8041,b3")
    with pytest.raises(InputError, match=r"no server 'b22'\. Did you mean 'b2'"):
        deployed.reloader.reload(apply=True, first=["b22"])
    deployed.reloader.reload(apply=True, first=["a", "b2"])
    for from_applied in (False, True):
        deployed.restart(from_applied)
        assert deployed.versions() == {"a": 2, "b": 1, "p": 1, "b2": 2}
    assert status_of(deployed.controller)["trial"] == {"version": 2, "first": ["a", "b2"]}
    assert deployed.controller.purge_progress(deployed.controller.purge("new.example/"))["prefixes"]
    assert deployed.reloader.reload(apply=True)["version"] == 2
    assert deployed.versions() == dict.fromkeys(["a", "b", "p", "b2", "b3"], 2)
    assert Path("state/agents/b3.token").read_text() == deployed.controller.credentials.token_of("b3")


def test_a_trial_of_a_strategy_has_a_plan_of_its_own(deployed):
    edit("scenario.toml", "hybrid", "cooperative")
    deployed.reloader.reload(apply=True, first=["a", "b"])
    deployed.controller.replan_if_due(apply=True)
    assert [deployed.orders(name).cooperation is not None for name in "abp"] == [True, True, False]
    on_trial = deployed.orders("a").generation
    deployed.reloader.reload(apply=True)
    assert (deployed.orders("p").generation, deployed.orders("p").cooperation is not None) == (on_trial, True)


def test_undoing_ends_the_trial_and_then_goes_back_a_version_at_a_time(deployed):
    for capacity, first in (("2MB", None), ("3MB", None), ("4MB", ["a"])):
        Path("nodes.csv").write_text(FILES["nodes.csv"].replace("a,1MB", f"a,{capacity}"))
        deployed.reloader.reload(apply=True, first=first)
    seen = [deployed.orders("a").capacity]
    for _ in range(3):
        deployed.reloader.roll_back()
        deployed.restart(from_applied=True)
        seen.append(deployed.orders("a").capacity)
    assert seen == [4e6, 3e6, 2e6, 1e6]
    assert status_of(deployed.controller)["waiting"] == ["Change capacity of the node 'a' from 1 MB to 4 MB."]
    with pytest.raises(InputError, match="no trial to undo"):
        deployed.reloader.roll_back()
    deployed.restart()
    assert (deployed.orders("a").capacity, status_of(deployed.controller)["waiting"]) == (4e6, [])


@pytest.mark.parametrize(
    ("name", "old", "new", "evicted"),
    [
        ("tenants.csv", "sesame\n", "sesame\nnew.example,127.0.0.1:9,,\n", 0),
        ("tenants.csv", "tv.example", "other.example", 400_000 + 300_000),
        ("tenants.csv", "x.example", "other.example", 100_000),
        # Half of the reactive space, 600 kB, and of the room for pins, in which the first still fits.
        ("nodes.csv", "a,1MB", "a,0.5MB", 100_000 + 200_000),
        ("agents.csv", "a,8001,a", "a,8001,renamed", 400_000 + 400_000),
    ],
)
def test_the_bytes_that_would_be_evicted(deployed, name, old, new, evicted):
    controller, urls = deployed.controller, ["tv.example/1", "tv.example/2"]
    titles = [Title(name=url, item=url, urls=[url], size=200_000, sources={"a": None}) for url in urls]
    reactive = controller.generation.reactive | {"a": {"tv.example": 600_000, "x.example": 600_000}}
    generation = controller.generation.model_copy(update={"titles": tuple(titles), "reactive": reactive})
    controller.apply(controller.store.add_generation(generation, NOW, controller.number, "operator"))
    controller.take_status("a", Status(serving=True, held=urls, stored={"tv.example": 300_000, "x.example": 100_000}))
    for other in "bp":
        controller.take_status(other, Status(serving=True, stored={}))
    edit(name, old, new)
    assert deployed.reloader.reload(apply=False)["evicted"] == evicted


def test_the_others_counts_outlast_a_server_and_a_site(deployed):
    append("agents.csv", "a,8031,a2")
    deployed.reloader.reload(apply=True)
    deployed.report("a", "/one.ts", source="pin-b")
    deployed.report("a2", "/two.ts")
    before = status_of(deployed.controller)["caches"]["a"]
    Path("agents.csv").write_text("node,address\np,8021\na,8001\n")
    Path("links.csv").write_text("source,target\np,a\n")
    edit("nodes.csv", "b,1MB,p\n", "")
    deployed.reloader.reload(apply=True)
    after = status_of(deployed.controller)["caches"]["a"]
    assert (after["tenants"], after["requests"]) == (before["tenants"], 50)
    assert after["tenants"]["tv.example"]["bytes"]["peers"] == 50_000
    deployed.controller.replan(apply=True, reason="operator")
    assert {pin.title for pin in deployed.orders("a").pins} == {"tv.example/one.ts", "tv.example/two.ts"}
