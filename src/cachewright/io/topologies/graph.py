"""What every graph format is read into, before link costs are chosen."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from cachewright.errors import InputError
from cachewright.io import limits

Attributes = Mapping[str, Any]


@dataclass(frozen=True)
class Graph:
    nodes: dict[str, Attributes]  # By id.
    edges: list[tuple[str, str, Attributes]]  # With the ids of their ends; parallel links and self-loops too.


GraphParser = Callable[[str, str], Graph]  # (file name, text)


def check_node_count(name: str, count: int) -> None:
    if count > limits.NODES:
        raise InputError(
            f"{name} has more than the limit of {limits.NODES:,} nodes. Give points of presence, not every router."
        )


def from_networkx(graph: Any) -> Graph:
    node_default, edge_default = graph.graph.get("node_default", {}), graph.graph.get("edge_default", {})
    return Graph(
        {str(node): node_default | data for node, data in graph.nodes(data=True)},
        [(str(one), str(other), edge_default | data) for one, other, data in graph.edges(data=True)],
    )
