"""Tokens: what each role may call, revoking, and the record of who did what."""

import re
from pathlib import Path

import pytest
from controller_rig import Rig

from cachewright.control.controller import audit
from cachewright.control.controller.web.access import ROLES

# By route, the initials of the roles that may call it: operator, viewer, tenant, agent and router.
MAY = {
    "GET /health": "ovtar",
    "GET /": "ov",
    "GET /metrics": "ov",
    "GET /v1/openapi.json": "ov",
    "HEAD /v1/openapi.json": "ov",
    "GET /v1/status": "ov",
    "GET /v1/lookup": "ov",
    "GET /v1/audit": "ov",
    "GET /v1/generations": "ov",
    "GET /v1/generations/{number}": "ov",
    "POST /v1/generations": "o",
    "POST /v1/generations/{number}/apply": "o",
    "POST /v1/rollback": "o",
    "POST /v1/reload": "o",
    "POST /v1/reload/rollback": "o",
    "PUT /v1/drained/{cache}": "o",
    "DELETE /v1/drained/{cache}": "o",
    "GET /v1/tokens": "o",
    "POST /v1/tokens": "o",
    "DELETE /v1/tokens/{token_id}": "o",
    "POST /v1/releases": "ot",
    "POST /v1/purges": "ot",
    "GET /v1/purges/{number}": "ovt",
    "GET /v1/tenants/{name}/usage": "ovt",
    "POST /cdni/triggers": "ot",
    "GET /cdni/triggers": "ot",
    "GET /cdni/triggers/{name}": "ot",
    "DELETE /cdni/triggers/{name}": "ot",
    "GET /cdni/fci": "ovt",
    "POST /v1/agent/reports": "a",
    "PUT /v1/agent/status": "a",
    "GET /v1/agent/orders": "a",
    "GET /v1/agent/questions": "a",
    "POST /v1/agent/answers": "a",
    "GET /v1/agent/alert": "a",
}
SUBJECTS = {"operator": {}, "viewer": {}, "tenant": {"tenant": "tv.example"}, "agent": {"server": "a"}, "router": {}}


@pytest.fixture
def rig(stack):
    return Rig(stack).start()


def test_every_route_with_every_role(rig):
    paths = rig.api.get("/v1/openapi.json").json()["paths"]
    served = {f"{method.upper()} {path}" for path in paths for method in paths[path]}
    assert served | {"GET /v1/openapi.json", "HEAD /v1/openapi.json"} == MAY.keys()
    assert {route.replace(":path", "") for route in ROLES} | {"GET /health"} == MAY.keys()
    tokens = {role: rig.token(role=role, **subject) for role, subject in SUBJECTS.items()}
    wrong = []
    for route, initials in MAY.items():
        method, path = re.sub(r"\{.*?\}", "7", route).split()
        for role, headers in [*tokens.items(), ("-", {"Authorization": ""}), ("-", {"Authorization": "Bearer 00"})]:
            status = rig.api.request(method, path, headers=headers).status_code
            is_allowed = role[0] in initials or path == "/health"
            refusal = 401 if role == "-" else 403
            if status in (401, 403, 405, 500) if is_allowed else status != refusal:
                wrong.append((route, role, status))
    assert wrong == []


def test_a_route_with_no_row_answers_nobody(rig, monkeypatch):
    monkeypatch.setattr("cachewright.control.controller.web.access._ROWS", [])
    assert rig.api.get("/v1/status").status_code == 404


def test_a_tenant_sees_and_changes_only_its_own(rig):
    Path("tenants.csv").write_text(
        "host,origin,auth,tenant,aliases\ntv.example,127.0.0.1:9,public,Films,*.tv.example\n"
        "img.example,127.0.0.1:9,public,films,\nx.example,127.0.0.1:9,public,,tv.example.x.example\n"
    )
    assert "'tv.example' go to another tenant" in rig.api.post("/v1/reload", json={"apply": True}).text
    films = rig.token(role="tenant", tenant="Films")
    theirs = rig.purge("x.example/a")

    def purge(**what):
        return rig.api.post("/v1/purges", json=what, headers=films)

    assert purge(url="https://www.tv.example/vod/dune/1.ts?v=2&t=1").json()["titles"] == [
        "tv.example/vod/dune/1.ts?v=2"
    ]
    own = purge(prefix="img.example/").json()["number"]
    strangers = [
        "x.example/a",
        "tv.example.x.example/a",
        "tv.example@x.example/a",
        "nobody.example/a",
        "tv.exampl",
        "*",
        "",
    ]
    refusals = [purge(**{kind: url}) for url in strangers for kind in ("url", "item", "prefix")]
    files = [{"url": f"{host}/vod/new/1.ts", "size": 1} for host in ("tv.example", "x.example")]
    refusals.append(rig.api.post("/v1/releases", json={"time": 4e9, "files": files}, headers=films))
    assert {response.status_code for response in refusals} == {403}
    assert rig.api.post("/v1/releases", json={"time": 4e9, "files": files[:1]}, headers=films).status_code == 201
    assert "x.example" not in purge(item="tv.example").text
    paths = [f"/v1/purges/{own}", f"/v1/purges/{theirs}", "/v1/tenants/Films/usage", "/v1/tenants/x.example/usage"]
    assert [rig.api.get(path, headers=films).status_code for path in paths] == [200, 404, 200, 404]
    assert rig.api.post("/v1/purges", content=bytes(300_000), headers=films).status_code == 413


@pytest.mark.parametrize(
    "wanted",
    [
        {"role": "root"},
        {"role": "tenant"},
        {"role": "tenant", "tenant": "tv"},
        {"role": "operator", "tenant": "tv.example"},
    ],
)
def test_a_token_that_cant_be_issued(rig, wanted):
    assert rig.api.post("/v1/tokens", json=wanted).status_code == 422


def test_tokens_are_stored_hashed_and_revoked_at_once_and_for_good(rig):
    issued = rig.api.post("/v1/tokens", json={"role": "viewer", "note": "the wall screen"}).json()
    kept = rig.token(role="operator")
    old = [issued["token"], *((rig.state / name).read_text() for name in ("operator.token", "agents/a.token"))]
    assert not any(old[0].encode() in path.read_bytes() for path in rig.state.glob("*.sqlite*"))
    listed = rig.api.get("/v1/tokens")
    assert not any(token in listed.text for token in old)
    assert [row["id"] for row in listed.json()][:5] == ["operator", "agent-a", "agent-b", "agent-c", issued["id"]]
    for token_id in (issued["id"], "operator", "agent-a"):
        assert [rig.api.delete(f"/v1/tokens/{token_id}", headers=kept).status_code for _ in range(2)] == [204, 404]
    for _ in range(2):
        assert {rig.api.get("/v1/status", headers={"Authorization": f"Bearer {each}"}).status_code for each in old} == {
            401
        }
        rig.start()  # It takes the new tokens from their files.
        assert rig.status()
        assert rig.a.orders()
    assert rig.api.get("/v1/status", headers=kept).status_code == 200


def test_a_restore_takes_the_tokens_back_to_the_backup_and_says_so(rig):
    earlier = rig.token(role="viewer")
    rig.back_up()
    later = rig.token(role="viewer")
    rig.api.delete(f"/v1/tokens/{rig.api.get('/v1/tokens').json()[-2]['id']}").raise_for_status()
    rig.restore()
    assert [rig.api.get("/v1/status", headers=each).status_code for each in (earlier, later)] == [200, 401]
    assert "revoke them again" in rig.warnings()


def test_who_did_what_is_kept(rig):
    tenant = rig.token(role="tenant", tenant="tv.example")
    rig.api.post("/v1/purges", json={"url": "tv.example/session=secret/a?token=secret"}, headers=tenant)
    rig.api.put("/v1/drained/b")
    rig.api.put("/v1/drained/nobody")
    Path("rules.csv").write_text("pattern,ttl\n^/live/,30s\n")
    for apply in (False, True):
        rig.api.post("/v1/reload", json={"apply": apply})
    rig.start()
    reload, drain, purge, issue, start = rig.api.get("/v1/audit").json()
    assert (purge["who"], purge["tenant"]) == (issue["what"]["id"], "tv.example")
    assert (purge["action"], purge["what"]) == ("purge", {"number": 1, "url": "tv.example/a"})
    assert (drain["who"], drain["action"], drain["what"]) == ("operator", "drain", {"cache": "b"})
    assert (reload["what"]["version"], start["who"], start["time"] <= reload["time"]) == (2, "start", True)
    assert rig.api.get("/v1/audit", params={"before": reload["number"], "action": "reload"}).json() == [start]


def test_no_tenant_pushes_the_operators_out_of_the_record(rig, monkeypatch):
    monkeypatch.setattr(audit, "KEPT_PER_TENANT", 3)
    monkeypatch.setattr(audit, "_PRUNED_EVERY", 1)
    tenant = rig.token(role="tenant", tenant="tv.example")
    for number in range(9):
        rig.api.post("/v1/purges", json={"url": f"tv.example/{number}"}, headers=tenant)
    assert [row["action"] for row in rig.api.get("/v1/audit").json()] == ["purge"] * 3 + ["issue", "reload"]
