"""What is read from `nginx -V`."""

import pytest

from cachewright import CachewrightError
from cachewright.control.node.nginx.build import Build, inspect_nginx


def saying(folder, text):
    (program := folder / "nginx").write_text(f'#!/bin/sh\necho "nginx version: {text}" >&2\n')
    program.chmod(0o755)
    return str(program)


@pytest.mark.parametrize(
    ("text", "build"),
    [
        ("nginx/1.30.0 --modules-path=/none", Build((1, 30, 0))),
        ("openresty/1.27.1.2 --add-module=../ngx_lua-0.10.28 --with-http_slice_module", Build((1, 27, 1), True)),
    ],
)
def test_a_build_that_serves(tmp_path, text, build):
    assert inspect_nginx(saying(tmp_path, text)) == build


@pytest.mark.parametrize(
    ("text", "cause"),
    [("nginx/1.20.2", "1.22 or later"), ("openresty/1.27.1.2 --add-module=../ngx_lua-0.10.28", "http_slice_module")],
)
def test_a_build_that_cant(tmp_path, text, cause):
    with pytest.raises(CachewrightError, match=cause):
        inspect_nginx(saying(tmp_path, text))
