"""GraphML."""

import re
import warnings
from typing import NoReturn
from xml.parsers import expat

import networkx as nx

from cachewright.errors import InputError, quote, suggest
from cachewright.io.nesting import check_depth
from cachewright.io.topologies.graph import Graph, check_node_count, from_networkx


def parse(name: str, text: str) -> Graph:
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", text)  # It may name an encoding that the text no longer has.
    _Screen(name).check(text)
    try:
        with warnings.catch_warnings(action="ignore"):
            return from_networkx(nx.parse_graphml(text, force_multigraph=True))
    except (nx.NetworkXError, KeyError, ValueError, TypeError, SyntaxError) as error:
        raise InputError(f"{name} is not valid GraphML: {str(error)[:200]}. Mend it, or export it again.") from None


class _Screen:
    """A first pass for what NetworkX would let by: entities, depth, and nodes that are repeated or undeclared."""

    def __init__(self, name: str) -> None:
        self._name, self._depth = name, 0
        self._nodes: set[str] = set()
        self._ends: dict[str, str] = {}
        self._parser = expat.ParserCreate()
        self._parser.EntityDeclHandler = self._entity
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end

    def check(self, text: str) -> None:
        try:
            self._parser.Parse(text, True)
        except expat.ExpatError as error:
            reason = expat.ErrorString(error.code)
            raise InputError(f"{self._name}, line {error.lineno}: not valid XML ({reason}). Export it again.") from None
        for end, place in self._ends.items():
            if end not in self._nodes:
                raise InputError(
                    f"{place}: an edge ends at {quote(end)}, which is no node. {suggest(end, self._nodes)}"
                )

    def _place(self) -> str:
        return f"{self._name}, line {self._parser.CurrentLineNumber}"

    def _entity(self, entity: str, *_: object) -> NoReturn:
        raise InputError(f"{self._place()}: the XML entity {quote(entity)} is not expanded. Write its text in place.")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        check_depth(self._name, self._depth)
        if tag == "node":
            if (node := attributes.get("id", "")) in self._nodes:
                raise InputError(f"{self._place()}: the node id {quote(node)} is used twice. Give each its own.")
            self._nodes.add(node)
            check_node_count(self._name, len(self._nodes))
        elif tag == "edge":
            for end in ("source", "target"):
                self._ends.setdefault(attributes.get(end, ""), self._place())

    def _end(self, tag: str) -> None:
        self._depth -= 1
