"""A slip in the table of tenants must not leave one of them served unsigned."""

from pathlib import Path

import pytest
from controller_rig import Rig

from cachewright.control.controller.inventory.deployment import read_deployment
from cachewright.errors import InputError
from cachewright.settings.scenario_file import load_settings


@pytest.fixture
def deploy(write):
    def deploy(columns, cells, **keys):
        tables = {
            "topology": write("links.csv", "source,target\na,b\n"),
            "agents": write("agents.csv", "node,address\na,8001\nb,8011\n"),
            "tenants": write("tenants.csv", f"host,origin,{columns}\ntv.example,127.0.0.1:9,{cells}\n"),
        }
        return read_deployment(load_settings(None, tables | {"capacity": "1GB"} | keys))

    return deploy


@pytest.mark.parametrize(
    ("column", "meant"),
    [
        ("authentication", "auth"),
        ("Authorisation", "auth"),
        ("auth type", "auth"),
        ("auht", "auth"),
        ("aith", "auth"),
        ("ath", "auth"),
        ("auth_uri", "auth_url"),
        ("AuthURL", "auth_url"),
        ("secert", "secret"),
        ("shared_secret", "secret"),
        ("filltoken", "fill_token"),
        ("cookie", "cookies"),
        ("cors_origins", "cors"),
        ("defualt_tll", "default_ttl"),
    ],
)
def test_a_column_that_could_be_misspelt_is_refused(deploy, column, meant):
    with pytest.raises(InputError, match=f"tenants.csv has the column .* Did you mean '{meant}'\\?"):
        deploy(column, "x")


@pytest.mark.parametrize("column", ["signing", "autorisierung"])
def test_so_is_a_column_of_any_name_that_asks_for_signatures(deploy, column):
    with pytest.raises(InputError, match=f"column '{column}'.* Did you mean 'auth'\\?") as refusal:
        deploy(f"{column},password", "Secure_Link,sesame")
    assert "sesame" not in str(refusal.value)


def test_other_columns_are_passed_over_with_a_notice(deploy):
    columns = "auth,secret,notes,notes,cost,contact,url,origin_owner,author,line,text,"
    deployment = deploy(columns, "secure_link,sesame" + ",x" * 9 + ",")
    assert [(host.auth, host.secret) for host in deployment.hosts.values()] == [("secure_link", "sesame")]
    [notice] = [text for _, text in deployment.notices if "tenants.csv" in text]
    assert all(f"'{column}'" in notice for column in ("notes", "cost", "author", "text"))


@pytest.mark.parametrize(
    ("columns", "cells", "unused"),
    [
        ("secret", "sesame", "secret"),
        ("auth,secret", ",sesame", "secret"),
        ("auth,secret", "public,sesame", "secret"),
        ("auth,auth_url,secret", "auth_request,http://127.0.0.1:9/,sesame", "secret"),
        ("auth_url", "http://127.0.0.1:9/sesame", "auth_url"),
    ],
)
def test_a_credential_that_nothing_uses_is_refused_and_not_shown(deploy, columns, cells, unused):
    with pytest.raises(InputError, match=f"tenants.csv, line 2: nothing uses its {unused}") as refusal:
        deploy(columns, cells)
    assert "sesame" not in str(refusal.value)


def test_the_scenarios_auth_may_be_what_uses_a_secret(deploy):
    [host] = deploy("secret", "sesame", auth="secure_link").hosts.values()
    assert (host.auth, host.secret) == ("secure_link", "sesame")


@pytest.mark.parametrize("address", ["127.0.0.1:8443", "[::1]"])
def test_https_to_an_address_is_refused_with_the_fix(deploy, write, address):
    tenants = write("other.csv", f"host,origin\ntv.example,https://{address}\n")
    with pytest.raises(InputError, match=r"line 2.*Write a name that the certificate has"):
        deploy("auth", "public", tenants=tenants)
    with pytest.raises(InputError, match=r"auth_url.*Write a name that the certificate has"):
        deploy("auth,auth_url", f"auth_request,https://{address}/check")


@pytest.mark.parametrize(
    ("columns", "cells", "complaint"),
    [
        ("aliases", "x.example\nx.example,127.0.0.1:9,", "'x.example' is a name of x.example too"),
        ("aliases", "w.example\nx.example,127.0.0.1:9,W.example.", "line 3: 'w.example' is a name of tv.example too"),
        ("aliases", "*.example\nx.example,127.0.0.1:9,", "line 3: 'x.example' lies under '\\*.example'"),
        ("aliases", "*.a.example\nx.example,127.0.0.1:9,*.b.a.example", "lies under"),
        ("aliases", "a.*.example", "is not a list of hosts"),
        ("aliases", "a.example..", "is not a list of hosts"),
        ("tenant", "../x", "has a slash"),
        ("query", "v", "serve paid content to anyone"),
        ("auth,query", "public,v -t", "both with a minus and without"),
        ("key", "^/((a|b+)/)*x", "a URL could stall"),
        ("key", "(a+){2}", "a URL could stall"),
        ("auth,secret", "hmac_token,sesame", "hexadecimal"),
        ("auth", "uri_signing", "needs a value in the column keys"),
        ("auth,keys", "uri_signing,sesame", "keys names no file"),
        ("tls_key", "-----BEGIN sesame", "must be a file's path"),
        ("tls_cert", "a.pem", "go together"),
        ("bearer", "share", "nothing would check a bearer token"),
        ("pass_headers", "Cookie", "which the cache handles itself"),
        ("hide_headers", "content-*", "which viewers need"),
        ("follow_redirects", "*.example", "with no wildcard"),
        ("sites", "a c", "isn't known"),
        ("access_log", "yes", "is not one of prefix"),
        ("notes", "\nx.example,https://me:sesame@o.example,", "has a password"),
        ("notes", "\nx.example,http://o.example http://me:sesame@b.example,", "origin has a password"),
        ("notes", "\nx.example,http://me:sesame/1@o.example,", "origin has a password"),
        ("auth,auth_url", "auth_request,http://me:sesame@a.example/check", "auth_url has a password"),
        ("auth,auth_url", "auth_request,http://:sesame@a.example/check", "auth_url has a password"),
        ("auth,auth_url", "auth_request,http://a.example/check?key=sesame", "auth_url has a password or a query"),
        ("origin_host", "me:sesame@o.example", "origin_host has a password"),
        ("follow_redirects", "a.example https://b.example/?key=sesame", "follow_redirects has a password or a query"),
        ("notes", "\nx.example,http://o.example/my films,", "has a space after a path"),
        ("notes", "\nx.example,http://o.example:http,", "is not a plain http or https URL"),
        ("auth,query", "public,-utm_*", "line 2: query '-utm_\\*' has a wildcard"),
        ("auth,query", "public,v id[]", "tenants.csv: the query of tv.example is 'v id\\[\\]'"),
        ("notes", "\nx.example,http://o.example/a/../b,", "dot segment"),
        ("origin_headers", "\nx.example,http://o.example,good.txt", "in the clear"),
        ("origin_headers", "bad.txt", "bad.txt, line 2 is not a header"),
        ("origin_s3", "bad.txt", "must have region"),
        ("auth,keys", "uri_signing,bad.txt", "is not a JWK Set"),
        ("auth,keys", "uri_signing,short.json", "key 1 is shorter than 16 bytes"),
    ],
)
def test_a_row_that_cant_be_enforced_is_refused_and_shows_no_secret(deploy, write, columns, cells, complaint):
    write("good.txt", "X-Secret: sesame\n")
    write("bad.txt", "Password: sesame\nsesame\n")
    write("short.json", '{"keys": [{"kty": "oct", "k": "sesame"}]}')
    with pytest.raises(InputError, match=complaint) as refusal:
        deploy(columns, cells)
    assert "sesame" not in str(refusal.value)


def test_a_column_like_a_later_one_gets_a_warning_since_an_earlier_table_may_have_it(deploy):
    [warning] = [text for level, text in deploy("tenant_name", "Films").notices if level == "warning"]
    assert "Did you mean 'tenant'" in warning


def test_a_lease_may_have_the_name_of_its_tenants_only_host(deploy):
    assert deploy("tenant", "Films", leases={"tv.example": "1MB"}).binding_leases == {"films": 1e6}


def test_a_lease_in_the_name_of_one_of_several_hosts_is_told_their_tenant(deploy):
    with pytest.raises(InputError, match=r"leases: 'tv.example' is a host of the tenant 'films'. Give the lease that"):
        deploy("tenant", "Films\nx.example,127.0.0.1:9,films", leases={"tv.example": "1MB"})


@pytest.mark.parametrize("between", [" ", ",", ", ", ";"])
def test_backups_may_have_commas_between_them(deploy, between):
    host = deploy("notes", f'\nx.example,"http://a.example:81/@v{between}https://b.example",').hosts["x.example"]
    assert list(map(str, host.origins)) == ["http://a.example:81/@v", "https://b.example:443"]


def test_a_reload_tells_once_of_a_column_that_isnt_used(stack, write, caplog):
    rig = Rig(stack).start()

    def reloaded(port):
        write("tenants.csv", f"host,origin,auth,colour\ntv.example,127.0.0.1:{port},public,red\n")
        return rig.api.post("/v1/reload", json={"apply": True}).json()["warnings"]

    [warning] = reloaded(9)
    assert warning.endswith("tenants.csv: these columns are not used: 'colour'.")
    assert (warning in caplog.text, reloaded(10)) == (True, [])


def test_a_file_of_credentials_is_part_of_a_version_and_is_never_shown(stack, write):
    rig = Rig(stack)
    write("tenants.csv", "host,origin,auth,origin_headers\ntv.example,127.0.0.1:9,public,headers.txt\n")
    write("headers.txt", "X-Secret: first-sesame\n")
    rig.start()
    write("headers.txt", "X-Secret: second-sesame\n")

    def sent():
        return rig.a.orders().tenants[0].hosts[0].origin_headers[0][1]

    assert sent() == "first-sesame"
    assert rig.api.post("/v1/reload", json={"apply": True}).json()["changes"] == [
        "Change origin_headers of the tenant tv.example."
    ]
    assert sent() == "second-sesame"
    Path("headers.txt").unlink()
    rig.api.post("/v1/reload/rollback").raise_for_status()
    assert sent() == "first-sesame"
