"""Numbers for the names of managers, or of pools. Only this process knows them."""

from collections.abc import Collection, Iterable

from cachewright.errors import InputError


class Roster:
    """A name keeps its number while others come and go, so the arrays that it indexes stay as they are."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self.names = list(names)  # By number. One that has left stays until a newcomer takes its number.
        self.numbers = {name: number for number, name in enumerate(self.names)}  # Of those that are present.

    def follow(self, present: Collection[str]) -> list[int]:
        """Make these the names that are present. Returns the numbers that have gone to newcomers."""
        vacant = [number for number, name in enumerate(self.names) if name not in present]
        newcomers = [name for name in present if name not in self.names]
        for number, name in zip(vacant, newcomers, strict=False):
            self.names[number] = name
        self.names += newcomers[len(vacant) :]
        self.numbers = {name: self.names.index(name) for name in present}
        return [self.numbers[name] for name in newcomers]

    def number(self, name: str) -> int:
        if (number := self.numbers.get(name)) is None:
            raise InputError(f"There is no {name!r} among {', '.join(map(repr, self.numbers))}.")
        return number
