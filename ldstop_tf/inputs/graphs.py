"""Reading a networkx graph as an adjacency matrix."""

from collections.abc import Hashable

import numpy as np
from scipy import sparse

from ldstop_tf.errors import InputError
from ldstop_tf.inputs.cells import read_cell
from ldstop_tf.inputs.containers import Graph
from ldstop_tf.inputs.labels import look_alikes
from ldstop_tf.inputs.messages import show, show_some, warn_of_repair


def read_graph(graph: Graph, weight: str | None) -> tuple[sparse.csr_array, list[Hashable]]:
    """The adjacency matrix and the nodes.

    As in networkx, parallel edges add, a self-loop counts once, and an edge
    without the weight attribute weighs 1.
    """
    nodes = list(graph)
    if not nodes:
        raise InputError("The graph has no nodes. Check the file and the options it was read with.")
    if any(isinstance(node, float | np.floating) and np.isnan(node) for node in nodes):
        raise InputError(
            "The graph has NaN as a node, which comes from an empty cell in an edge list. Drop "
            "such rows (`.dropna(subset=...)`). If a node is called 'NA' or 'null', read the file "
            "with `keep_default_na=False`."
        )
    if alike := look_alikes(nodes):
        warn_of_repair(
            f"The nodes {alike[0]!a} and {alike[1]!a} look alike, but count as two. If they are "
            "one, join them with `networkx.relabel_nodes`."
        )
    position = {node: index for index, node in enumerate(nodes)}
    edges = list(graph.edges(data=True))
    sources = np.array([position[edge[0]] for edge in edges], dtype=np.int64)
    targets = np.array([position[edge[1]] for edge in edges], dtype=np.int64)
    weights = np.ones(len(edges)) if weight is None else _edge_weights(edges, weight)
    if not graph.is_directed():
        back = sources != targets
        sources, targets = np.r_[sources, targets[back]], np.r_[targets, sources[back]]
        weights = np.r_[weights, weights[back]]
    return sparse.csr_array((weights, (sources, targets)), shape=(len(nodes), len(nodes))), nodes


def _edge_weights(
    edges: list[tuple[Hashable, Hashable, dict[Hashable, float]]], weight: str
) -> np.ndarray:
    attributes = sorted({key for *_, data in edges for key in data}, key=str)
    if weight not in attributes:
        raise InputError(
            f"No edge has the attribute weight={weight!r}. The edges' attributes are: "
            f"{show_some(attributes) or 'none'}. Name one, or leave `weight` out for an "
            "unweighted walk."
        )
    weights = np.empty(len(edges))
    for index, (source, target, data) in enumerate(edges):
        number = read_cell(data.get(weight, 1.0))
        weights[index] = np.nan if number is None else number
        if not 0 <= weights[index] < np.inf:
            raise InputError(
                f"The edge from {show(source)} to {show(target)} has {weight!r} = "
                f"{show(data[weight])}. Weights must be finite numbers and not negative: mend "
                "it, or leave `weight` out for an unweighted walk."
            )
    return weights
