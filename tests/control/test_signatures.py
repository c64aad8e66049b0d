"""Signed links on a real nginx. The tokens here are made without the product's code, but where `sign` is tested."""

import base64
import hashlib
import hmac
import json
import time
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import quote, urlsplit

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from live_system import HOST, File
from one_cache import OneCache

AN_HOUR = {"Cache-Control": "max-age=3600"}
SECRET = bytes(range(32))
KEYS = {
    "HS256": SECRET,
    "ES256": ec.generate_private_key(ec.SECP256R1()),
    "RS256": rsa.generate_private_key(65537, 2048),
}
DUNE = r"regex:http://tv\.example/vod/dune/.*"
STRETCHED = [
    *("/vod/dune/../paid/1.ts", "/vod/dune/%2e%2E/paid/1.ts", "/vod/dune/..%2fpaid/1.ts", "/vod/dune/..;/paid/1.ts"),
    *("/vod/dune/..%5cpaid/1.ts", "/vod/dune/..\\paid/1.ts", "/vod/dune/%252e%252e/paid/1.ts", "/vod/dune2/1.ts"),
    *("/x/vod/dune/1.ts", "/vod/paid/1.ts#/vod/dune/1.ts"),
]


def encoded(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def number(value):
    return encoded(value.to_bytes((value.bit_length() + 7) // 8))


def jwk(alg, private=False):
    key = KEYS[alg]
    if alg == "HS256":
        return {"kty": "oct", "kid": alg, "k": encoded(key)}
    numbers, secret = key.public_key().public_numbers(), key.private_numbers()
    if alg == "ES256":
        members, d = {"kty": "EC", "crv": "P-256", "x": number(numbers.x), "y": number(numbers.y)}, secret.private_value
    else:
        members, d = {"kty": "RSA", "n": number(numbers.n), "e": number(numbers.e)}, secret.d
    return members | {"kid": alg, "iss": "Films", "aud": "The ISP"} | ({"d": number(d)} if private else {})


def signing_input(header, claims):
    return ".".join(encoded(json.dumps(part, separators=(",", ":")).encode()) for part in (header, claims))


def jwt(alg="ES256", header=None, key=None, **claims):
    claims = {"exp": int(time.time()) + 600, "cdniuc": DUNE} | claims
    text = signing_input(header or {"alg": alg, "kid": alg}, {name: own for name, own in claims.items() if own != ()})
    key = key or KEYS[alg]
    if alg == "HS256":
        signature = hmac.digest(key, text.encode(), "sha256")
    elif alg == "ES256":
        signature = b"".join(
            n.to_bytes(32) for n in decode_dss_signature(key.sign(text.encode(), ec.ECDSA(hashes.SHA256())))
        )
    else:
        signature = key.sign(text.encode(), padding.PKCS1v15(), hashes.SHA256())
    return f"{text}.{encoded(signature)}"


def token(fields, path=None, key=SECRET):
    fields = fields.format(soon=int(time.time()) + 600, past=int(time.time()))
    return f"{fields}~hmac={hmac.digest(key, (fields + (f'~url={path}' if path else '')).encode(), 'sha256').hex()}"


@pytest.fixture(scope="module")
def cache(nginx, tmp_path_factory):
    with ExitStack() as stack:
        cache = OneCache(tmp_path_factory.mktemp("signatures"), stack)
        cache.origin.headers[""] = AN_HOUR
        yield cache


def with_keys(cache, *keys):
    Path("keys.json").write_text(json.dumps({"keys": keys}))
    cache.deploy(f"host,origin,auth,keys\n{HOST},{{origin}},uri_signing,keys.json\n")
    cache.origin.asked.clear()
    return cache


@pytest.fixture
def signing(cache):
    return with_keys(cache, *map(jwk, KEYS))


@pytest.fixture
def akamai(cache):
    cache.deploy(f"host,origin,auth,secret\n{HOST},{{origin}},hmac_token,{'ab' * 16} {SECRET.hex().upper()}\n")
    cache.origin.asked.clear()
    return cache


def status(cache, package, path="/vod/dune/1.ts"):
    return cache.get(f"{path}{'&' if '?' in path else '?'}URISigningPackage={package}").status


def test_every_algorithm_and_place_gives_one_copy_which_is_still_guarded(signing):
    path = "/vod/dune/shared.ts"
    for alg in KEYS:
        assert signing.get(f"{path}?v=1&URISigningPackage={jwt(alg)}").status == 200
        assert signing.get(f"{path}?URISigningPackage={jwt(alg)}&v=1").status == 200
        assert signing.get(f"{path};URISigningPackage={jwt(alg)}?v=1").status == 200
        assert signing.get(f"/vod/dune;URISigningPackage={jwt(alg)}/shared.ts?v=1").status == 200
        response = signing.get(f"{path}?v=1", {"Cookie": f"URISigningPackage={jwt(alg)}"})
        assert (response.logged["url"], response.logged["cache_status"]) == (f"{path}?v=1", "HIT")
    [(_, asked, headers)] = signing.origin.asked
    assert (asked, "Cookie" in headers) == (f"{path}?v=1", False)
    assert signing.get(f"{path}?v=1").status == 403
    assert signing.get(f"{path}?v=1", {"Cookie": f"URISigningPackage={jwt()}; user=1"}).logged["bypass"] == "cookie"
    assert signing.origin.asked[-1][2]["Cookie"] == "user=1"
    for mark in ";&":
        assert signing.get(f"/vod/paid/1.ts{mark}URISigningPackage={jwt()}").logged["url"] == "/vod/paid/1.ts"


def test_each_claim(signing):
    now = int(time.time())
    allowed = [{"exp": ()}, {"nbf": now}, {"iat": 0, "sub": "x", "cdniv": 1}, {"iss": "Films"}, {"aud": HOST}]
    allowed += [{"aud": ["x", "The ISP"]}, {"cdnistt": 0, "cdniets": 5}]
    refused = [{"exp": now}, {"exp": str(now + 99)}, {"exp": None}, {"nbf": now + 99}, {"iss": "Other"}, {"aud": "x"}]
    refused += [{"jti": "1"}, {"cdniv": 2}, {"cdnicrit": "x"}, {"cdniip": "x"}, {"plan": "gold"}, {"cdniuc": ()}]
    refused += [{"cdnistt": 1}, {"cdniets": 5}, {"cdnistt": 2, "cdniets": 5}, {"cdniuc": "regex:("}, {"cdniuc": "x:.*"}]
    assert [claims for claims in allowed if status(signing, jwt(**claims)) != 200] == []
    assert [claims for claims in refused if status(signing, jwt(**claims)) != 403] == []


def test_forgeries(signing):
    good = jwt()
    head, body, tail = good.split(".")
    public = KEYS["RS256"].public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
    forged = [
        signing_input({"alg": "none"}, {"cdniuc": DUNE}) + ".",
        f"{head}.{jwt(exp=2**32).split('.')[1]}.{tail}",
        f"{head}.{body}.{encoded(bytes(64))}",
        f"{head}.{body}.{tail[:-4]}",
        jwt("HS256", {"alg": "HS256", "kid": "RS256"}, key=public),
        jwt("HS256", {"alg": "HS256"}, key=b"another secret"),
        jwt("ES256", {"alg": "ES256", "crit": ["x"]}),
        *("", "a.b.c", "..", f"{encoded(b'7')}.{body}.{tail}"),
    ]
    assert status(signing, good) == status(signing, jwt("RS256", {"alg": "RS256"})) == 200
    assert {status(signing, each) for each in forged} == {403}


def test_a_container_cant_be_stretched(signing):
    assert {signing.get(path, {"Cookie": f"URISigningPackage={jwt()}"}).status for path in STRETCHED} == {403}
    playlists = jwt(cdniuc=r"regex:http://tv\.example/.*\.m3u8")
    paths = ["/a.m3u8", "/a.m3u8?CMCD=br%3D1&_HLS_msn=4", "/a.ts?.m3u8", "/a.ts;.m3u8", "/a.m3u8.ts"]
    assert [status(signing, playlists, path) for path in paths] == [200, 200, 403, 403, 403]
    for anything in (".*", "[^#]*", r"\D*", "[a-z.?=]*", "[[:graph:]]*"):
        with_query = jwt(cdniuc=rf"regex:http://tv\.example/{anything}\.m3u8(\?.*)?")
        assert [status(signing, with_query, path) for path in ("/a.m3u8?x=1", "/a.ts?x=.m3u8")] == [200, 403]
    versioned = jwt(cdniuc=r"regex:http://tv\.example/.*\.ts\?v=[0-9]")
    assert [status(signing, versioned, path) for path in ("/a.ts?v=1", "/a.mp4?.ts?v=1", "/a.ts")] == [200, 403, 403]
    one = jwt(cdniuc="hash:sha-256;" + encoded(hashlib.sha256(b"http://tv.example/~a%C3%A9?v=1").digest()))
    assert [status(signing, one, path) for path in ("/%7ea%c3%a9?v=1", "/~a%C3%A9?v=2", "/~a%C3%A9")] == [200, 403, 403]


@pytest.mark.parametrize(
    ("regex", "allowed", "refused"),
    [
        (r"/a;v=1/.*\.ts\?x=1", "/a;v=1/b.ts?x=1", "/a;v=1/b.ts?x=2"),
        (r"/.*\.ts\?q=a;b", "/b.ts?q=a;b", "/b.mp4;.ts?q=a;b"),
        (r"/.*\.ts[?&]v=1", "/b.ts?v=1", "/b.mp4?.ts&v=1"),
        (r"/[^;?]*\.ts[?].*", "/b.ts?v=1;2?3", "/b.mp4?.ts?"),
    ],
)
def test_a_regex_may_spell_the_marks_of_its_url(signing, regex, allowed, refused):
    package = jwt(cdniuc=rf"regex:http://tv\.example{regex}")
    assert [status(signing, package, path) for path in (allowed, refused)] == [200, 403]


def test_a_regex_that_backtracks_is_given_up(signing):
    assert status(signing, jwt(cdniuc="regex:http://tv.example/(a+)+(a+)+[bc]"), "/" + "a" * 3000) == 403


@pytest.mark.parametrize("alg", ["ES256", "HS256"])
def test_renewal_outlasts_the_first_token_but_not_its_key(signing, alg):
    ends = int(time.time()) + 2
    first = f"/vod/dune/hd/index.m3u8?URISigningPackage={jwt(alg, exp=ends, cdnistt=1, cdniets=60, cdnistd=2)}"
    cookie, *attributes = signing.get(first).headers["Set-Cookie"].split("; ")
    assert attributes == ["Path=/vod/dune", "HttpOnly"]
    assert json.loads(base64.urlsafe_b64decode(cookie.split(".")[1] + "=="))["exp"] in (ends + 58, ends + 59)
    time.sleep(ends - time.time() + 0.05)
    assert signing.get(first).status == 403
    assert signing.get(first, {"Cookie": cookie}).status == 200
    again = signing.get("/vod/dune/hd/1.ts", {"Cookie": cookie}).headers["Set-Cookie"].split("; ")[0]
    assert [signing.get(path, {"Cookie": again}).status for path in ("/vod/dune/2.ts", "/vod/paid/2.ts")] == [200, 403]
    assert "Set-Cookie" not in signing.get("/vod/dune/absent", {"Cookie": again}).headers
    assert "Set-Cookie" not in signing.get(f"/vod/dune/2.ts?URISigningPackage={jwt(alg)}").headers
    assert with_keys(signing, jwk("RS256"), jwk(alg)).get("/vod/dune/2.ts", {"Cookie": again}).status == 200
    assert with_keys(signing, jwk("RS256")).get("/vod/dune/2.ts", {"Cookie": again}).status == 403


def test_the_vectors_of_rfc_9246(nginx, tmp_path, stack):
    """Its Appendix A, on an nginx whose clock stands before they expire. The complex one has refused claims."""
    kid = "P5UpOv0eMq1wcxLf7WxIg09JdSYGYFDOWkldueaImf0"
    point = {"x": "be807S4O7dzB6I4hTiCUvmxCI6FuxWba1xYBlLSSsZ8", "y": "rOGC4vI69g-WF9AGEVI37sNNwbjIzBxSjLvIL7f3RBA"}
    simple = {
        "exp": 1646867369,
        "iss": "uCDN Inc",
        "cdniuc": "hash:sha-256;2tderfWPa86Ku7YnzW51YUp7dGUjBS_3SW3ELx4hmWY",
    }
    renewal = {"cdniets": 30, "cdnistt": 1, "cdnistd": 2, "exp": 1646867369}
    renewal["cdniuc"] = r"regex:http://cdni\.example/foo/bar/[0-9]{3}\.ts"
    renewed = renewal | {"exp": 1646867399}
    vectors = [
        (simple, "TaNlJM3D96i_9J9XvlICO6FUIDFTqt3E2YJkEUOLfcH0b89wYRKTbJ9Yj6h_GRgSoZoQO0cps3yUPcWGK3smCw"),
        (renewal, "tlPvoKw3BCClw4Lx9PQu7MK6b2IN55ZoCPSaxovGK0zS53Wpb1MbJBow7G8LiGR39h6-2Iq7PWUSr3MdTIzHYw"),
        (renewed, "ivY5d_fKGd-OHTpUs8uJUrnHvt-rduzu5H4zM7167pUUAghub53FqDQ5G16jRYX2sY73mA_uLpYDdb-CPts8FA"),
    ]
    wrapped = encoded(b'{"enc":"A128GCM","alg":"dir","kid":"f-WbjxBC3dPuI3d24kP2hfvos7Qz688UTi6aB0hN998"}')
    complex_ = {"aud": "dCDN LLC", "sub": f"{wrapped}..CLAu80xclc8Bp-Ui.6P1A3F6ip2Dv.CohdtLLpgBnTvRJQCFuz-g"}
    complex_ |= {"cdniip": f"{wrapped}..aUDDFEQBIc3nWjOb.bGXWTHPkntmPCKn0pPPNEQ.iyTttnFybO2YBLqwl_YSjA", "cdniv": 1}
    complex_ |= {"exp": 1646867369, "iat": 1646694569, "iss": "uCDN Inc", "jti": "5DAafLhZAfhsbe", "nbf": 1646780969}
    complex_["cdniuc"] = r"regex:http://cdni\.example/foo/bar/[0-9]{3}\.png"
    vectors.append((complex_, "IjmVX0uD5MYqArc-M08uEsEeoDQn8kuYXZ9HGHDmDDxsHikT0c8jcX8xYD0z3LzQclMG65i1kT2sRbZ7isUw8w"))
    tokens = [f"{signing_input({'alg': 'ES256', 'kid': kid}, claims)}.{signature}" for claims, signature in vectors]
    keys = [{"kty": "EC", "kid": kid, "use": "sig", "alg": "ES256", "crv": "P-256", **point}, {"use": "enc"}]
    Path("keys.json").write_text(json.dumps({"keys": keys}))
    cache = OneCache(tmp_path / "a", stack)

    def answers(now):
        clock = f"init_worker_by_lua_block {{ ngx.time = function() return {now} end }}"
        (cache.nginx.folder / "local/http/clock.conf").write_text(clock)
        cache.deploy(f"host,origin,auth,keys,default_ttl\ncdni.example,{{origin}},uri_signing,keys.json,{now}\n")
        paths = ["/foo/bar", "/foo/bar/123.ts", "/foo/bar/456.ts", "/foo/bar/123.png"]
        asked = (f"{path}?URISigningPackage={each}" for path, each in zip(paths, tokens, strict=True))
        return [cache.get(target, {"Host": "CDNI.example:80"}) for target in asked]

    responses = answers(1646867368)
    assert [response.status for response in responses] == [200, 200, 200, 403]
    assert "has signed is refused: it has a claim" in (cache.nginx.folder / "logs/error.log").read_text()
    cookie, path, _ = responses[1].headers["Set-Cookie"].split("; ")
    claims = json.loads(base64.urlsafe_b64decode(cookie.split(".")[1] + "=="))
    assert (claims, path) == (renewal | {"exp": 1646867398}, "Path=/foo/bar")
    assert [response.status for response in answers(1646867369)] == [403, 403, 200, 403]


def test_an_hmac_token_in_every_place_gives_one_copy(akamai):
    path = "/vod/dune/~hmac.ts"
    for_folder = token("ip=127.0.0.1~st={past}~exp={soon}~acl=/free/*!/vod/dune/~*~id=7~data=x")
    targets = [
        f"?hdnts={for_folder}",
        f"?__token__={quote(for_folder, safe='')}",
        f"?hdnts={token('exp={soon}', path)}",
    ]
    assert {akamai.get(path + target).status for target in targets} == {200}
    assert akamai.get(path, {"Cookie": f"hdnts={for_folder}"}).status == 200
    assert akamai.get(path, {"hdnts": for_folder}).status == 200
    assert [asked[1] for asked in akamai.origin.asked] == [path]
    assert akamai.get("/vod/dune/~new.ts", {"hdnts": for_folder}).status == 200
    assert "hdnts" not in akamai.origin.asked[-1][2]
    assert [akamai.get(target).status for target in (path, f"/other{targets[-1]}")] == [403, 403]


def test_hmac_tokens_that_are_refused(akamai):
    path = "/vod/dune/1.ts"
    good = token("exp={soon}~acl=/vod/dune/*")
    refused = [token(f"{fields}~acl=/*") for fields in ("exp={past}", "st={soon}~exp={soon}", "id=1", "exp=9e9")]
    refused += [token(f"exp={{soon}}~{more}~acl=/*") for more in ("ip=192.0.2.1", "geo=de", "exp=9999999999")]
    refused += [token("exp={soon}", "/vod/dune/2.ts"), token("exp={soon}"), token("exp={soon}~acl=/*", key=b"other")]
    refused += [good[:-2], good.replace("dune/", ""), good + "~acl=/*", good.partition("~hmac")[0] + "~hmac=", "", "~"]
    assert akamai.get(f"{path}?hdnts={good}").status == 200
    assert {akamai.get(f"{path}?hdnts={each}").status for each in refused} == {403}
    assert {akamai.get(each, {"Cookie": f"hdnts={good}"}).status for each in STRETCHED} == {403}


def test_an_acls_wildcards(akamai):
    cases = {
        "/v?d/*/hd/*.ts": {
            "/vod/a/b/hd/1.ts": 200,
            "/vod/a/hd/1.mp4": 403,
            "/vod/a/hd/1.mp4;.ts": 403,
            "/vd/a/hd/1.ts": 403,
        },
        "/a.ts": {"/a.ts": 200, "/aXts": 403, "/a.ts2": 403},
        "/" + "*a" * 200 + "b": {"/" + "a" * 4000: 403, "/" + "a" * 400 + "b": 200},
    }
    for acl, expected in cases.items():
        cookie = {"Cookie": f"hdnts={token(f'exp={{soon}}~acl={acl}')}"}
        assert {path: akamai.get(path, cookie).status for path in expected} == expected


@pytest.mark.parametrize(
    ("acl", "folder"),
    [
        ("/vod/dune/*", "/vod/dune/"),
        ("/vod/dune/*!/vod/dune-audio/*", "/vod/"),
        ("/segments/dune/*!/vod/dune/a.m3u8", "/"),
        ("*/dune/*", "/"),
    ],
)
def test_a_playlists_hmac_token_reaches_its_segments(akamai, acl, folder):
    good = token(f"exp={{soon}}~acl={acl}")
    cookie = akamai.get(f"/vod/dune/a.m3u8?hdnts={good}").headers["Set-Cookie"]
    assert cookie == f"hdnts={good}; Path={folder}; HttpOnly"


def test_an_hmac_token_may_have_its_path_escaped_early(akamai):
    early = token("exp={soon}", "%2fvod%2fa%2520b~1.ts")
    assert [akamai.get(f"{path}?hdnts={early}").status for path in ("/vod/a%20b~1.ts", "/vod/a.ts")] == [200, 403]


@pytest.mark.parametrize(
    ("secret", "accepted", "refused"),
    [
        ("new-secret old-secret", ["new-secret", "old-secret", "new-secret old-secret"], ["secret", ""]),
        ("open sesame", ["open sesame"], ["open", "sesame"]),
    ],
)
def test_secure_link_takes_several_secrets_but_no_word_of_a_phrase(cache, secret, accepted, refused):
    cache.deploy(f"host,origin,auth,secret\n{HOST},{{origin}},secure_link,{secret}\n")
    for own in (*accepted, *refused):
        digest = encoded(hashlib.md5(f"4000000000/a {own}".encode()).digest())
        assert cache.get(f"/a?md5={digest}&expires=4000000000").status == (200 if own in accepted else 403)


@pytest.mark.parametrize("auth", ["secure_link", "hmac_token", *KEYS])
def test_the_command_signs_what_nginx_takes(cache, cli, auth):
    def signed(*flags):
        run = cli("sign", "http://TV.example/vod/dü ne(1)/%7eindex.m3u8?v=1", "--tenants", "tenants.csv", *flags)
        assert run.code == 0, run.err
        return urlsplit(run.out.strip())

    if auth in KEYS:
        with_keys(cache, jwk(auth, private=True))
        assert jwk(auth, private=True).get("d", "It has none.") not in (cache.nginx.folder / "nginx.conf").read_text()
    else:
        cache.deploy(f"host,origin,auth,secret\n{HOST},{{origin}},{auth},{SECRET.hex()}\n")
    one = signed()
    other = one.path.replace("index.m3u8", "1.ts")
    assert [cache.get(f"{path}?{one.query}").status for path in (one.path, other)] == [200, 403]
    if auth != "secure_link":
        query = signed("--folder").query
        assert [cache.get(f"{path}?{query}").status for path in (other, "/vod/1.ts")] == [200, 403]


def test_auth_request_keeps_its_connection_and_the_answers_that_it_may(cache):
    ports = set()

    def answer(headers):
        return {"Cache-Control": "max-age=60"} if "lasting" in headers["X-Original-URI"] else {}

    class Noting(cache.origin.RequestHandlerClass):
        def do_GET(self):
            if self.path == "/check":
                ports.add(self.client_address[1])
                is_good = self.headers["Authorization"] == "Bearer good"
                self.server.files["/check"] = File(b"a body", answer, status=200 if is_good else 401)
            super().do_GET()

    cache.origin.RequestHandlerClass = Noting
    cache.deploy(f"host,origin,auth,auth_url,bearer\n{HOST},{{origin}},auth_request,{{origin}}/check,share\n")
    for path, checks in (("/bearer", 5), ("/lasting", 1)):
        cache.origin.asked.clear()
        assert [cache.get(path, {"Authorization": "Bearer good"}).status for _ in range(5)] == [200] * 5
        [fetch] = [headers for _, asked, headers in cache.origin.asked if asked == path]
        assert ("Authorization" in fetch, len(cache.origin.asked)) == (False, 1 + checks)
        assert [cache.get(path, headers).status for headers in ({"Authorization": "Bearer bad"}, {})] == [401, 401]
    assert len(ports) == 1
    assert not any("Cachewright" in name for *_, headers in cache.origin.asked for name in headers)
