"""Finding a node, site or tenant by a name that a person typed."""

import hashlib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from difflib import SequenceMatcher

from cachewright.errors import quote, some, suggest


def fold(name: str) -> str:
    """What is left of a name regardless of case, outer spaces and Unicode form."""
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold()).strip()


class Names:
    """An exact name wins; otherwise names match when folded."""

    def __init__(self, names: Sequence[str], kind: str) -> None:
        self.names, self.kind = names, kind
        self._exact = {name: index for index, name in enumerate(names)}
        self._folded: dict[str, list[int]] = defaultdict(list)
        for index, name in enumerate(names):
            self._folded[fold(name)].append(index)

    def find(self, name: str) -> int | None:
        for spelling in (name, unicodedata.normalize("NFC", name.strip())):
            if spelling in self._exact:
                return self._exact[spelling]
        alike = self._folded.get(fold(name), [])
        return alike[0] if len(alike) == 1 else None

    def index(self, name: str) -> int:
        """Raises ValueError with a phrase that follows the quoted name."""
        if (found := self.find(name)) is not None:
            return found
        folded = fold(name)
        alike = [other for other in self.names if folded in (fold(other), fold(other.rpartition("#")[0]))]
        if len(alike) > 1 and folded:
            raise ValueError(f"could be any of {some(alike)}. Write one of them exactly")
        raise ValueError(f"is not a {self.kind}. {suggest(name, self.names)}")

    def explain(self, name: str) -> str:
        """Why `find` found nothing."""
        try:
            self.index(name)
        except ValueError as error:
            return sentence(f"{quote(name)} {error}")
        return ""


def first_spellings(names: Sequence[str]) -> tuple[str, ...]:
    """Each name once, as it was first spelled."""
    first: dict[str, str] = {}
    for name in names:
        first.setdefault(fold(name), name.strip())
    return tuple(first.values())


def likely_meant(name: str, known: Iterable[str]) -> str | None:
    """Return the known name of which `name` could be a misspelling, or a longer or shorter form."""
    candidates = [other for other in known if _resembles(name.replace("_", ""), other.replace("_", ""))]
    return max(candidates, key=lambda other: _likeness(name, other), default=None)


def _resembles(name: str, known: str) -> bool:
    if known in name or (len(name) >= 3 and known.startswith(name)):
        return True
    # In a short name, one slip of the fingers already brings the likeness down to that of an unrelated word.
    is_reordered = sorted(name) == sorted(known)
    has_one_wrong_letter = len(name) == len(known) and sum(map(str.__ne__, name, known)) == 1
    return is_reordered or has_one_wrong_letter or _likeness(name, known) >= 0.8


def _likeness(name: str, other: str) -> float:
    return SequenceMatcher(None, name[:200], other).ratio()


def sentence(text: str) -> str:
    return text if text.endswith((".", "?")) else text + "."


def file_name(name: str) -> str:
    """A node's name as one harmless file name. One that had to be changed gets a digest, to stay distinct."""
    plain = re.sub(r"[^A-Za-z0-9_-]|^-", "_", name)[:80]
    return name if plain == name else f"{plain}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
