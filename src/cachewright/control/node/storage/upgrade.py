"""Correcting the files that format 1's configuration stored, once, after nginx has left that configuration."""

import re
from pathlib import Path

from cachewright.control.node.storage.cache_files import cache_files


def correct_stored_files(folder: Path) -> None:
    """It kept a response without freshness for ten years, could keep a private one, and could mix slices' versions."""
    for zone in ("pins", "reactive"):
        for file in cache_files(folder / zone):
            if b"\r\nX-Cachewright-Title: " not in file.header:
                continue
            headers = file.headers()
            control = ",".join(headers.get_all("Cache-Control", [])).lower()
            is_variant = zone == "reactive" and ("Vary" in headers or " " in file.key)
            if is_variant or re.search("private|no-store", control):
                file.remove()
            elif "no-cache" in control or not (
                re.search("max-?age", control) or "Expires" in headers or "X-Accel-Expires" in headers
            ):
                file.expire()
