"""The Lua in nginx's folder. Each version has its own folder, so a configuration keeps the code it was made for."""

import hashlib
import re
import shutil
from functools import cache
from importlib.resources import files
from pathlib import Path


@cache
def _sources() -> dict[str, bytes]:
    folder = files("cachewright.control.node.nginx") / "lua/cachewright"
    return dict(sorted((file.name, file.read_bytes()) for file in folder.iterdir() if file.name.endswith(".lua")))


def lua_folder() -> str:
    return "lua/" + hashlib.sha256(repr(_sources()).encode()).hexdigest()[:12]


def write_lua(prefix: Path) -> None:
    folder = prefix / lua_folder() / "cachewright"
    folder.mkdir(parents=True, exist_ok=True)
    for name, source in _sources().items():
        if not (folder / name).exists() or (folder / name).read_bytes() != source:  # The disk may be full.
            (folder / "unfinished").write_bytes(source)
            (folder / "unfinished").replace(folder / name)


def remove_unused_lua(prefix: Path) -> None:
    """Remove the versions that neither this release nor nginx.conf uses. An earlier release had lua/ itself."""
    config = prefix / "nginx.conf"
    search_path = (
        re.search(rb'lua_package_path "\$\{prefix}([/\w]+)/\?', config.read_bytes()) if config.exists() else None
    )
    in_use = {prefix / lua_folder(), prefix / search_path[1].decode() if search_path else None}
    if prefix / "lua" not in in_use:
        shutil.rmtree(prefix / "lua/cachewright", ignore_errors=True)
    for version in {code.parent for code in prefix.glob("lua/*/cachewright")} - in_use:
        shutil.rmtree(version, ignore_errors=True)


def lua_literal(value: object) -> str:
    """Spell a value in Lua, with a line for each field of a table."""
    if isinstance(value, str | bytes):
        raw = value.encode() if isinstance(value, str) else value
        escaped = re.sub(rb'[^ -~]|["\\]', lambda byte: b"\\%03d" % ord(byte[0]), raw)
        return f'"{escaped.decode()}"'
    if isinstance(value, set):
        return lua_literal(dict.fromkeys(sorted(value), True))
    if isinstance(value, list):
        return "{ " + ", ".join(map(lua_literal, value)) + " }"
    if isinstance(value, dict):
        fields = (f"\n[{lua_literal(key)}] = {lua_literal(each)}," for key, each in value.items() if each is not None)
        return "{" + "".join(fields).replace("\n", "\n    ") + "\n}"
    return str(value).lower()
