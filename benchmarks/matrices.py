"""Random walks on graphs, by the library and by SciPy's ARPACK."""

import time

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigs

import ldstop_tf as ld
from benchmarks.sections import POWER_GRID


def _by_degree(graph):
    adjacency = nx.to_scipy_sparse_array(graph, dtype=float)
    return adjacency, adjacency.sum(axis=1)


def _problem(name, size):
    """The adjacency matrix and the observable."""
    if name == "power grid":
        return _by_degree(nx.read_edgelist(POWER_GRID, comments="%"))
    if name == "random":
        return _by_degree(ld.largest_class(nx.gnp_random_graph(size, 2.5 / size, seed=1)))
    if name == "hubs":  # the walk sticks to the largest at k > 0
        return _by_degree(nx.barabasi_albert_graph(size, 2, seed=1))
    # A ring with random shortcuts, on which sparse LU fills in.
    ring = np.arange(size)
    ends = (
        np.tile(ring, 2),
        np.append((ring + 1) % size, np.random.default_rng(0).permutation(size)),
    )
    edges = sparse.csr_array((np.ones(2 * size), ends))
    f = np.sin(2 * np.pi * ring / size)
    return edges if name == "one way" else edges + edges.T, 10.0 * (
        ring < 3
    ) if name == "trap" else f


def ours(name, size, k):
    (adjacency, f), start = _problem(name, size), time.perf_counter()
    process = ld.MarkovChain.random_walk(adjacency)
    result = ld.LDSTOPTrainer(process, ld.Observable(f), seed=0).fit(k, verbose=0)
    return {
        "seconds": time.perf_counter() - start,
        "scgf": list(result.scgf),
        "a": list(result.a),
        "bracket": np.max(result.scgf_upper - result.scgf_lower),
        "ok": bool(np.all(result.status == "ok")),
    }


def by_arpack(name, size, k):
    """Both vectors, each of which starts the next. A driven process needs a positive right one."""
    (adjacency, f), start = _problem(name, size), time.perf_counter()
    walk = sparse.csr_array(adjacency * (1 / adjacency.sum(axis=1))[:, None])
    vectors, scgf, a, unusable = np.ones((2, len(f))), [], [], 0
    for value in k:
        tilted = walk.copy()
        tilted.data *= np.exp(value * f)[walk.indices]
        for side, matrix in enumerate((tilted, tilted.T)):
            top, found = eigs(matrix, 1, which="LR", v0=vectors[side])
            vectors[side] = found[:, 0].real * np.sign(found[:, 0].real.sum())
        scgf.append(np.log(top[0].real))
        a.append(vectors.prod(axis=0) @ f / vectors.prod(axis=0).sum())
        unusable = max(unusable, int(np.sum(vectors[0] <= 0)))
    return {"seconds": time.perf_counter() - start, "scgf": scgf, "a": a, "not_positive": unusable}
