"""A slip in the table of tenants must not leave one of them served unsigned."""

import pytest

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
