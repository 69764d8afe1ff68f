"""The paper's third example: the mean degree seen by a random walk on a random graph.

λ has a near kink at k < 0, a dynamical phase transition. Newton's method is shown for comparison.
"""

import argparse
from pathlib import Path

import keras
import networkx as nx

import ldstop_tf as ld

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small size")
parser.add_argument("--output", type=Path, default="output", help="where to put the pictures")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)

graph = nx.gnp_random_graph(100, 0.025, seed=1)
graph = graph.subgraph(max(nx.connected_components(graph), key=len))
process = ld.MarkovChain.random_walk(graph)
observable = ld.Observable(f=dict(graph.degree), name="mean degree")
k = [0.0, 0.025] if arguments.quick else ld.k_grid(-0.5, 0.5, 0.025)
trajectories = 100 if arguments.quick else 1000

trainer = ld.LDSTOPTrainer(process, observable, ld.controls.TransitionTable(), seed=0)
trainer.compile("score", keras.optimizers.Adagrad(0.025, initial_accumulator_value=0.0))
result = trainer.fit(k, epochs=100, trajectories=trajectories, horizon=150, average_last=20)
print(result)
result.plot(
    exact=lambda k: ld.exact.scgf(process, observable, k),
    label="score gradient",
    compare={"Newton": ld.LDSTOPTrainer(process, observable, seed=0).fit(k)},
    path=arguments.output / "graph_walk.png",
)
result.plot_convergence(path=arguments.output / "graph_walk_convergence.png")
