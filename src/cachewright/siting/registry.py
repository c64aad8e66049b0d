"""The table of siting methods."""

from collections.abc import Callable

from cachewright.errors import InputError, quote, suggest
from cachewright.siting.drawn import cls, pop
from cachewright.siting.k_center import k_center
from cachewright.siting.optimal import optimal
from cachewright.siting.question import Answer, Question
from cachewright.siting.swing import swing

METHODS: dict[str, Callable[[Question], Answer]] = {
    "optimal": optimal,
    "k-center": k_center,
    "swing": swing,
    "pop": pop,
    "cls": cls,
}


def method_named(name: str) -> Callable[[Question], Answer]:
    if name not in METHODS:
        raise InputError(f"method: there is no siting method {quote(name)}. {suggest(name, METHODS)}")
    return METHODS[name]
