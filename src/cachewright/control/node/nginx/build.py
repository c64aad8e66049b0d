"""What the installed nginx can do."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from cachewright.errors import CachewrightError

OLDEST = (1, 22, 0)
INSTALL_LUA = "On Debian: apt install libnginx-mod-http-lua, then restart the agent."
INSTALL_OPENSSL = "On Debian: apt install lua-luaossl lua-cjson, then restart the agent."
WITHOUT_LUA = (
    "nginx has no Lua module, so this cache sends no Age, serves nothing stale while an origin is down, keeps no "
    f"slices of large files, and works alone, as lru. {INSTALL_LUA}"
)
_LUA_MODULES = ("ndk_http_module.so", "ngx_http_lua_module.so")  # The second needs the first.
_OPENSSL_PROBE = """daemon off; pid nginx.pid; events {} http { access_log off; init_by_lua_block {
    io.stdout:write(tostring(pcall(require, "openssl.hmac") and (pcall(require, "cjson.safe"))))
    os.exit()
} }"""


class Build(NamedTuple):
    version: tuple[int, ...] = OLDEST
    has_lua: bool = False
    modules: tuple[str, ...] = ()  # To load, where Lua isn't compiled in.
    has_openssl: bool = False  # Whether its Lua has luaossl and cjson.

    @property
    def has_http2_directive(self) -> bool:
        return self.version >= (1, 25, 1)


def find_nginx() -> str:
    if (found := shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin:/usr/local/sbin")) is None:
        raise CachewrightError("nginx is not installed. On Debian: apt install nginx libnginx-mod-http-lua")
    return found


def inspect_nginx(program: str) -> Build:
    said = subprocess.run([program, "-V"], capture_output=True, text=True, check=False).stderr
    found = re.search(r"version: \S+/(\d+)\.(\d+)\.(\d+)", said)
    if found is None or (version := tuple(map(int, found.groups()))) < OLDEST:
        raise CachewrightError(f"{program} is not nginx 1.22 or later: {said.strip()[:60]}")
    build = _find_lua(version, said)
    if build.has_lua and "--with-http_slice_module" not in said:
        raise CachewrightError(f"{program} has Lua but was built without --with-http_slice_module, which ranges need")
    return build._replace(has_openssl=build.has_lua and _has_openssl(program, build))


def _has_openssl(program: str, build: Build) -> bool:
    """Only nginx knows where its Lua looks for modules, and it runs no Lua when it merely tests a configuration."""
    with tempfile.TemporaryDirectory() as folder:
        modules = "".join(f'load_module "{module}";' for module in build.modules)
        Path(folder, "nginx.conf").write_text(modules + _OPENSSL_PROBE)
        command = [program, "-p", f"{folder}/", "-e", "stderr", "-c", "nginx.conf"]
        return subprocess.run(command, capture_output=True, check=False).stdout == b"true"


def _find_lua(version: tuple[int, ...], said: str) -> Build:
    if re.search(r"--add-module=\S*(ngx_lua|lua-nginx-module)", said):
        return Build(version, has_lua=True)
    options = dict(re.findall(r"--(prefix|modules-path)=(\S+)", said))
    folder = Path(options.get("prefix", "/usr/local/nginx"), options.get("modules-path", "modules"))
    modules = [folder / name for name in _LUA_MODULES]
    if not all(module.exists() for module in modules):
        return Build(version)
    return Build(version, has_lua=True, modules=tuple(map(str, modules)))
