"""GML, as the Internet Topology Zoo, yEd and NetworkX write it."""

import re

import networkx as nx

from cachewright.errors import InputError
from cachewright.io.nesting import check_brackets
from cachewright.io.topologies.graph import Graph, check_node_count, from_networkx


def parse(name: str, text: str) -> Graph:
    check_brackets(name, text)
    check_node_count(name, len(re.findall(r"\bnode\s*\[", text)))
    # Files hold parallel links without saying so, and NetworkX refuses those unless it is told.
    text = re.sub(r"(?m)^([^\"#\n]*?\bgraph\s*\[)", r"\1 multigraph 1 ", text, count=1)
    # NetworkX reads 1e9 as the number 1 and the key e9.
    text = re.sub(r'("[^"]*")|(?<=\s)([+-]?\d+)([eE][+-]?\d+)\b', lambda m: m[1] or f"{m[2]}.0{m[3]}", text)
    try:
        return from_networkx(nx.parse_gml(text, label="id"))
    except (nx.NetworkXError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(f"{name} is not valid GML: {str(error)[:200]}. Mend it, or export it again.") from None
