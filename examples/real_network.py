"""How rare is it for a random walk on a real network to stay among hubs, or away from them?"""

import argparse
from pathlib import Path

import networkx as nx

import ldstop_tf as ld


def read_edges(path):
    """The first two columns of each line that is not a comment, as an undirected graph."""
    graph = nx.Graph()
    for number, line in enumerate(path.read_text().splitlines(), 1):
        fields = line.replace(",", " ").split()
        if len(fields) == 1 and fields[0][0] not in "%#":
            parser.error(f"line {number} of {path} must name two nodes")
        if fields and fields[0][0] not in "%#":
            graph.add_edge(*fields[:2])
    if not graph:
        parser.error(f"{path} holds no edges")
    return graph


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("edges", nargs="?", type=Path, help="an edge list; default: Les Misérables")
parser.add_argument("--quick", action="store_true", help="fewer values of k")
parser.add_argument("--output", type=Path, default="output", help="where to put the table and plot")
arguments = parser.parse_args()
if arguments.edges and not arguments.edges.is_file():
    parser.error(f"there is no file {arguments.edges}")
if arguments.edges and arguments.edges.suffix == ".mtx":
    parser.error("a Matrix Market file is not an edge list: read it with scipy.io.mmread")
arguments.output.mkdir(parents=True, exist_ok=True)

graph = read_edges(arguments.edges) if arguments.edges else nx.les_miserables_graph()
if not nx.is_connected(graph):
    nodes, graph = len(graph), ld.largest_class(graph)
    print(f"The network is not connected. Its largest part has {len(graph)} of {nodes} nodes.")

process = ld.MarkovChain.random_walk(graph)
degree = ld.Observable(f=dict(graph.degree), name="mean degree")
k = ld.k_grid(-0.5, 0.5, 0.1 if arguments.quick else 0.025)
result = ld.LDSTOPTrainer(process, degree, seed=0).fit(k)
print(result)

table, plot = arguments.output / "real_network.csv", arguments.output / "real_network.png"
result.to_csv(table)
result.plot(path=plot)
print(f"Typical degree {result.typical_value:.4g}. Wrote {table} and {plot}")
