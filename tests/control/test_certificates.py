"""A certificate for each host, the agent's own and the controller's: choosing, renewing and refusing them."""

import http.client
import re
import shutil
import socket
import ssl
from contextlib import suppress
from pathlib import Path

import pytest
from controller_rig import ProcessRig, Rig
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from live_system import HOST, System, until
from pki import Authority
from untidy_origin import UntidyOrigin, publish

from cachewright.control.controller.web import agent_routes
from cachewright.control.protocol.orders import OrderChanges, Orders
from cachewright.lab.origin import body_of, free_ports


def test_they_are_chosen_by_name_and_renewed_under_a_download(nginx, tmp_path, stack):
    authority = Authority(tmp_path)
    own, films = authority.issue("own", "other.example"), authority.issue("films", HOST, "*.tv.example", days=5)
    [port] = free_ports(1)
    system = System(tmp_path, stack, servers="a", strategy="lru", handler=UntidyOrigin)
    system.flags = ["--listen", f"https://127.0.0.1:{port}", "--tls-cert", own[0], "--tls-key", own[1]]
    system.ports["a"][0], plain = f"http://127.0.0.1:{system.ports['a'][0]}", system.ports["a"][0]
    (tmp_path / "nodes.csv").write_text("node,capacity\na,100MB\n")
    rows = (
        f"{HOST},{system.origin.address},*.tv.example,films.pem,films.key\nother.example,{system.origin.address},,,\n"
    )
    (tmp_path / "tenants.csv").write_text("host,origin,aliases,tls_cert,tls_key\n" + rows)
    system.start_all()

    def connect(name):
        return authority.client().wrap_socket(socket.create_connection(("127.0.0.1", port)), server_hostname=name)

    def served(name):
        with connect(name) as connection:
            return ssl.DER_cert_to_PEM_cert(connection.getpeercert(binary_form=True))

    def is_serving():
        with suppress(OSError):
            return served(HOST)

    assert [served(name) for name in (HOST, "WWW.tv.example", "other.example")] == [films[0].read_text()] * 2 + [
        own[0].read_text()
    ]
    assert "expires at" in " ".join(system.status()["warnings"])
    path, file = publish(system, body_of("film", 900_000), seconds=5)
    download = stack.enter_context(connect(HOST))
    download.sendall(f"GET {path} HTTP/1.1\r\nHost: www.tv.example\r\n\r\n".encode())
    response = http.client.HTTPResponse(download)
    response.begin()
    authority.issue("films", HOST, "*.tv.example")
    authority.issue("own", "other.example", days=30)
    good = {HOST: films[0].read_text(), "other.example": own[0].read_text()}
    until(lambda: {name: served(name) for name in good} == good)
    assert response.read() == file.body
    expiries = [x509.load_pem_x509_certificate(pem.encode()).not_valid_after_utc.timestamp() for pem in good.values()]
    until(
        lambda: (
            [system.status()["certificates"][HOST]["expires"], system.caches()["a"]["certificate_expires"]] == expiries
        )
    )
    assert f'timestamp_seconds{{cache="",host="{HOST}"}}' in system.api.get("/metrics").text

    for _, key in (own, films):
        shutil.copy(authority.issue("stranger", HOST)[1], key)
    for _ in range(2):
        until(lambda: "is not the key of" in " ".join(system.status()["warnings"]))
        until(lambda: "is not the key of" in " ".join(system.caches()["a"]["warnings"]))
        assert {name: served(name) for name in good} == good
        for name in ("controller", "a"):
            system.kill(name)
            system.stop_nginx("a") if name == "a" else None
            system.start(name)
        until(is_serving)
    system.ports["a"][0] = plain
    assert system.get("a", path).body == file.body


def test_the_controllers_own_is_renewed_with_no_restart(tmp_path, stack):
    authority = Authority(tmp_path)
    files = chain, key = authority.issue("own", "controller.example", days=5)
    rig = ProcessRig(stack).start(certificate=files)
    assert "The controller's certificate expires at" in rig.warnings()
    authority.issue("own", "controller.example")
    good = chain.read_text()
    until(lambda: ssl.get_server_certificate(rig.address) == good)
    expires = x509.load_pem_x509_certificate(good.encode()).not_valid_after_utc.timestamp()
    assert (rig.status()["certificate_expires"], "certificate" in rig.warnings()) == (expires, False)
    assert float(re.search(r'timestamp_seconds{cache="",host=""} (.*)', rig.metrics())[1]) == expires

    shutil.copy(authority.issue("stranger", HOST)[1], key)
    for _ in range(2):
        until(lambda: "is not the key of" in rig.warnings())
        assert ssl.get_server_certificate(rig.address) == good
        rig.start(certificate=files)
    with authority.client().wrap_socket(socket.create_connection(rig.address), server_hostname="controller.example"):
        assert (rig.state / "own.pem").stat().st_mode & 0o777 == 0o600


@pytest.fixture
def rig(stack, tmp_path):
    rig = Rig(stack)
    Authority(tmp_path).issue("films", HOST)
    Path("tenants.csv").write_text(
        f"host,origin,auth,secret,tls_cert,tls_key\n{HOST},127.0.0.1:9,public,,films.pem,films.key\n"
        "signed.example,127.0.0.1:9,hmac_token,5e5a3e,,\nx.example,127.0.0.1:10,public,,,\n"
    )
    return rig.start()


@pytest.mark.parametrize(
    ("files", "complaint"),
    [
        ("films.pem,other.key", "is not the key of"),
        ("films.key,films.key", "no certificate"),
        ("films.pem,none", "missing"),
    ],
)
def test_a_reload_with_a_bad_pair_changes_nothing(rig, tmp_path, files, complaint):
    Authority(tmp_path).issue("other", HOST)
    Path("tenants.csv").write_text(Path("tenants.csv").read_text().replace("films.pem,films.key", files))
    response = rig.api.post("/v1/reload", json={"apply": True})
    assert (response.status_code, complaint in response.text, rig.status()["version"]) == (422, True, 1)


@pytest.mark.parametrize(("flaw", "complaint"), [({"days": -1}, "has expired"), ({"curve": ec.SECP256K1}, "secp256k1")])
def test_a_renewal_that_viewers_would_refuse_leaves_the_old_pair(rig, tmp_path, flaw, complaint):
    before = rig.a.orders().certificates
    Authority(tmp_path).issue("films", HOST, **flaw)
    rig.controller.renew_certificates()
    assert (rig.a.orders().certificates, complaint in rig.warnings()) == (before, True)


def test_a_key_leaves_with_its_host(rig):
    table = Path("tenants.csv").read_text()
    Path("tenants.csv").write_text(table.replace("films.pem,films.key", ","))
    rig.api.post("/v1/reload", json={"apply": True}).raise_for_status()
    assert rig.controller.store.rows("SELECT * FROM certificates") == []
    Path("films.key").unlink()
    Path("tenants.csv").write_text(table)
    assert rig.api.post("/v1/reload", json={"apply": True}).status_code == 422


def test_a_purge_sends_no_host_or_key_again(rig, monkeypatch):
    token = (rig.state / "agents/a.token").read_text()
    headers = {"Authorization": f"Bearer {token}", "Cachewright-Protocol": "3", "A-IM": "changes"}

    def ask():
        response = rig.api.get("/v1/agent/orders", headers=headers)
        headers["If-None-Match"] = response.headers["ETag"]
        return response

    rig.rounds()
    first = Orders.model_validate_json(ask().content)
    rig.purge(f"{HOST}/a")
    changes = ask()
    assert (changes.status_code, "PRIVATE KEY" in changes.text, "signed.example" in changes.text) == (226, False, False)
    assert OrderChanges.model_validate_json(changes.content).applied_to(first) == rig.a.orders() != first

    Authority(Path()).issue("films", HOST)
    rig.controller.renew_certificates()
    assert Orders.model_validate_json(ask().content).certificates == rig.a.orders().certificates != first.certificates
    for is_private in (False, True):
        monkeypatch.setattr(agent_routes, "is_loopback", lambda _, answer=is_private: answer)
        whole = ask()
        assert (whole.status_code, "PRIVATE KEY" in whole.text) == (200, is_private)


def test_keys_reach_no_agent_in_the_clear_and_no_agent_that_would_ignore_them(rig, monkeypatch):
    def told(protocol):
        token = (rig.state / "agents/a.token").read_text()
        headers = {"Authorization": f"Bearer {token}", "Cachewright-Protocol": protocol}
        text = rig.api.get("/v1/agent/orders", headers=headers).text
        return "PRIVATE KEY" in text, "5e5a3e" in text, text.count('"auth":"secure_link"'), "127.0.0.1:10" in text

    assert (told("3"), told("2")) == ((True, True, 0, True), (False, False, 2, True))
    monkeypatch.setattr(agent_routes, "is_loopback", lambda _: False)
    assert told("3") == (False, False, 2, True)
    assert "Give the controller --tls-cert" in rig.a.orders().tenants[0].hosts[0].refusal
