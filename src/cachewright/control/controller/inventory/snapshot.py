"""A scenario and its tables as they were at one moment, so that a later edit reaches nothing."""

import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PosixPath
from typing import Any, Self

from cachewright.control.controller.inventory.tenants import attached_files
from cachewright.errors import InputError
from cachewright.formats.text import STDIN
from cachewright.settings.model import Settings
from cachewright.settings.scenario_file import load_settings

_SCENARIO = "scenario"
_ATTACHED = "attached/"  # How the keys begin of the files that `tenants` names.
_INDEX = "index.json"
_UNUSED = ("demand", "items", "previous", "prices")  # Tables that a controller doesn't read.


class SavedPath(PosixPath):
    """A path that opens as the bytes that it once had. So readers take it as usual, and name it in their errors."""

    content: bytes

    def open(self, *_: Any, **__: Any) -> Any:
        return io.BytesIO(self.content)

    def is_file(self) -> bool:
        return False  # Or Polars would be given the path.

    @property
    def parent(self) -> Any:
        return Path(self).parent


@dataclass(frozen=True)
class Snapshot:
    flags: Mapping[str, Any]
    paths: Mapping[str, str]  # By key, and that of the scenario itself.
    contents: Mapping[str, bytes]

    @classmethod
    def take(cls, scenario: Path | None, flags: Mapping[str, Any]) -> Self:
        """Read the files. The logs are left where they are: they are history, and may be huge."""
        if scenario is not None and scenario.is_dir():
            scenario = scenario / "scenario.toml"
        paths = {} if scenario is None else {_SCENARIO: _name(scenario)}
        contents = {key: _read(path) for key, path in paths.items()}
        settings = cls(flags, paths, contents).settings()
        tables = {key: _name(value) for key, value in settings if isinstance(value, Path) and key not in _UNUSED}
        with_tables = cls(flags, paths, contents)._with(tables)
        tenants = with_tables.settings().tenants
        attached = sorted(map(str, [] if tenants is None else attached_files(tenants)))
        return with_tables._with({f"{_ATTACHED}{number}": path for number, path in enumerate(attached)})

    def settings(self) -> Settings:
        files = {key: self._saved(key) for key in self.paths if not key.startswith(_ATTACHED)}
        return load_settings(files.pop(_SCENARIO, None), self.flags).model_copy(update=files)

    def attached(self) -> dict[str, Path]:
        return {path: self._saved(key) for key, path in self.paths.items() if key.startswith(_ATTACHED)}

    def packed(self) -> bytes:
        """Return it as a ZIP archive."""
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(_INDEX, json.dumps({"flags": self.flags, "paths": self.paths}))
            for key, content in self.contents.items():
                archive.writestr(key, content)
        return buffer.getvalue()

    @classmethod
    def unpacked(cls, packed: bytes) -> Self:
        with zipfile.ZipFile(io.BytesIO(packed)) as archive:
            index = json.loads(archive.read(_INDEX))
            return cls(index["flags"], index["paths"], {key: archive.read(key) for key in index["paths"]})

    def _with(self, paths: Mapping[str, str]) -> Self:
        contents = {key: _read(path) for key, path in paths.items()}
        return type(self)(self.flags, {**self.paths, **paths}, {**self.contents, **contents})

    def _saved(self, key: str) -> Path:
        path = SavedPath(self.paths[key])
        path.content = self.contents[key]
        return path


@cache
def _read_once(pipe: str) -> bytes:
    return Path(pipe).read_bytes()


def _name(path: Path) -> str:
    return "/dev/stdin" if path == STDIN else str(path)


def _read(path: str) -> bytes:
    try:
        return Path(path).read_bytes() if Path(path).is_file() else _read_once(path)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} can't be read: {error.strerror}. Give a readable file.") from None
