"""What this server has of a URL, and why it lately didn't store it."""

from cachewright.control.node.agent.manager_process import ManagerProcess
from cachewright.control.node.nginx.process import Nginx
from cachewright.control.node.storage.pin_store import PinStore
from cachewright.control.protocol.questions import Holding

# By the words that the Lua notes, and that Cache-Status gives as its `detail`.
REASONS = {
    "authorization": "the request had an Authorization header",
    "cookie": "the request had a cookie, and the tenant's cookies isn't ignore",
    "ambiguous": "the origin could take the URL for another than its name says, or the request had a body",
    "private": "the origin marked the response private",
    "no-store": "the origin marked the response no-store",
    "set-cookie": "the response set a cookie",
    "vary": "the response varies with something that no copy can be named by",
    "token": "the response may rest on a part of the URL that its name leaves out",
    "status": "the response was an error that may not be kept",
    "error": "the response was an error, which is kept for a second",
    "no-validator": "the response had no freshness, ETag or Last-Modified",
    "range": "it was a range of a file that can't be sliced",
    "purged": "it was being purged",
    "other-server": "it belongs to another server of this site",
    "no-pool": "its tenant has no reactive space here",
    "too-large": "it is larger than its tenant's reactive space",
    "declined": "the manager gave it no place, or didn't answer",
    "offered": "the manager found it worth less than the copies that it has",
    "space": "eviction had fallen behind",
    "disk": "its disk was full, or couldn't be written",
    "unshared": "it was fetched beside another request for it, or wasn't the file that was asked for",
}


def look_up(url: str, nginx: Nginx, pins: PinStore, manager: ManagerProcess) -> Holding:
    """Raises CachewrightError if the manager doesn't answer."""
    if not nginx.build.has_lua:
        found = Holding(why_not_stored="no-lua: without Lua, only the pins can be looked up")
    else:
        found = manager.call("look_up", url)
        said, _, reason = (nginx.ask("/unstored", url.encode()) or "").partition(" ")
        if said == "because" and reason and not (reason == "offered" and found.files):
            found = found.model_copy(update={"why_not_stored": f"{reason}: {REASONS.get(reason, reason)}"})
    if (pin := pins.find(url)) is None:
        return found
    disk, size = pin
    disks = tuple(sorted({*found.disks, str(disk.path)}))
    return Holding(pinned=True, files=found.files + 1, bytes=found.bytes + size, disks=disks)
