"""What the controller asks of a server. An agent fetches its questions after each alert, and posts the answers."""

from pydantic import Field

from cachewright.control.protocol.fields import Amount, Message, Url
from cachewright.control.protocol.orders import Purge

PURGES_KEPT = 10_000  # By an agent, for a controller that has lost them.


class Questions(Message):
    lookups: tuple[str, ...] = ()  # The names of copies.
    purges_after: int | None = None  # Asks for the purges that it has done, past this number.
    prepositions: dict[str, tuple[Url, ...]] = Field(default_factory=dict)  # All that are wanted, by trigger.


class Holding(Message):
    """What a server has of one name."""

    pinned: bool = False
    files: int = 0  # The pin, the whole file, and each slice and variant.
    bytes: Amount = 0
    disks: tuple[str, ...] = ()
    why_not_stored: str | None = None  # The last reason, if it lately wasn't: a word, a colon and a sentence.


class Prepositioned(Message):
    """What came of the files of a trigger that are a server's to hold."""

    held: tuple[str, ...] = ()
    unfetched: dict[str, str] = Field(default_factory=dict)  # With the reason, as the next has.
    unstored: dict[str, str] = Field(default_factory=dict)


class Answers(Message):
    lookups: dict[str, Holding] = Field(default_factory=dict)
    purges: dict[int, Purge] | None = None  # If they were asked for.
    prepositions: dict[str, Prepositioned] = Field(default_factory=dict)
