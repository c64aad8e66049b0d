"""What nginx is told without a reload, as the text that lua/cachewright/runtime.lua reads."""

from collections import Counter
from collections.abc import Iterable, Mapping

from cachewright.control.node.storage.disks import Disk
from cachewright.control.protocol.orders import Purge
from cachewright.model.tenant import host_of

FILE = "runtime.txt"
LONGEST = 4 << 20
_MOST_PREFIX_LENGTHS = 200  # A hit looks up each.
_MOST_PATTERNS = 40  # And tries each of its host's.

Marks = dict[tuple[str, str], str]  # A kind of name and the name → its phase.


def runtime_text(disks: Iterable[Disk], pending: Iterable[Purge], unsettled: Purge, *, is_drained: bool) -> str:
    """`pending` are the purges that this server has yet to finish, and `unsettled` names all that another has."""
    marks = _marks(unsettled, "direct")
    for purge in pending:
        marks |= _marks(purge, "pass")
    patterns = Counter(host_of(name) for kind, name in marks if kind == "pattern")
    lengths = {len(name) for kind, name in marks if kind == "prefix"}
    if (
        sum(len(name) + len("prefix direct \n") for _, name in marks) > LONGEST / 2
        or len(lengths) > _MOST_PREFIX_LENGTHS
    ):
        marks = _by_host(marks)
    elif crowded := {host for host, count in patterns.items() if count > _MOST_PATTERNS}:
        theirs = {mark: phase for mark, phase in marks.items() if host_of(mark[1]) in crowded}
        marks = {mark: phase for mark, phase in marks.items() if mark not in theirs} | _by_host(theirs)
    lines = [f"disk {disk.state} {disk.name}" for disk in disks]
    lines += [f"{kind} {phase} {name}" for (kind, name), phase in marks.items()]
    return "".join(f"{line}\n" for line in [*lines, *["drained yes "] * is_drained])


def _marks(purge: Purge, phase: str) -> Marks:
    names = [*(("title", title) for title in purge.titles), *(("prefix", prefix) for prefix in purge.prefixes)]
    names += [("pattern", f"{host_of(pattern.prefix)}/ {pattern.regex}") for pattern in purge.patterns]
    return dict.fromkeys(names, phase)


def _by_host(marks: Mapping[tuple[str, str], str]) -> Marks:
    """Mark whole hosts instead, which only keeps more from being stored. `pass` sorts last, and so counts."""
    return {("prefix", host_of(name) + "/"): phase for (_, name), phase in sorted(marks.items(), key=lambda m: m[1])}
