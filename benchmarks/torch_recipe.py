"""The paper's recipes in vectorised eager PyTorch, in float64, written from its description."""

import statistics
import time

import networkx as nx
import torch
from torch.distributions import Categorical, Exponential

torch.set_default_dtype(torch.float64)


def truncated_score_loss(costs, times, log_probs, baseline):
    """Each score of the first half, times the mean loss from then on. All are `[steps, n]`."""
    later = [part.detach().flip(0).cumsum(0).flip(0) for part in (costs, times)]
    half = len(costs) // 2
    return ((later[0] / later[1] - baseline)[:half] * log_probs[:half]).sum(0).mean()


class GraphWalk:
    """A dense table, masked, clamped and normalised, with the truncated score gradient."""

    rate, trajectories, steps = 0.025, 1000, 150

    def __init__(self):
        graph = nx.gnp_random_graph(100, 0.025, seed=1)
        graph = graph.subgraph(max(nx.connected_components(graph), key=len))
        self.adjacency = torch.tensor(nx.to_numpy_array(graph))
        self.degree = self.adjacency.sum(1)
        self.original = self.adjacency / self.degree[:, None]
        self.parameters = [self.original.clone().requires_grad_()]
        self.x = torch.randint(len(graph), (self.trajectories,))

    def losses(self, k, baseline):
        """The loss, and what is differentiated in its place."""
        table = (self.parameters[0] * self.adjacency).clamp(min=0)
        costs, log_probs = [], []
        for _ in range(self.steps):
            choice = Categorical(table[self.x], validate_args=False)
            y = choice.sample()
            log_probs.append(choice.log_prob(y))
            costs.append(log_probs[-1] - self.original[self.x, y].log() - k * self.degree[y])
            self.x = y
        costs, log_probs = torch.stack(costs), torch.stack(log_probs)
        return costs.mean(), truncated_score_loss(
            costs, torch.ones_like(costs), log_probs, baseline
        )


class ThreeStates:
    """The score gradient for the jump chain, and automatic differentiation for the waits."""

    rate, trajectories, steps = 0.05, 1000, 50

    def __init__(self):
        self.rates = (1 - torch.eye(3)) / 2
        self.parameters = [self.rates.clone().requires_grad_(), torch.ones(3, requires_grad=True)]
        self.x = torch.randint(3, (self.trajectories,))

    def losses(self, k, baseline):
        table, escape = (self.parameters[0] * (self.rates > 0)).clamp(min=0), self.parameters[1]
        steps = []
        for _ in range(self.steps):
            x = self.x
            choice, leaving = Categorical(table[x], validate_args=False), escape[x]
            self.x, wait = choice.sample(), Exponential(leaving, validate_args=False).rsample()
            log_prob = choice.log_prob(self.x)
            log_ratio = log_prob.detach() + (leaving / self.rates[x, self.x]).log()
            steps.append((log_ratio - wait * (leaving - 1 + k * x), wait, log_prob))
        costs, times, log_probs = (torch.stack(part) for part in zip(*steps, strict=True))
        loss = (costs.sum(0) / times.sum(0)).mean()
        return loss, loss + truncated_score_loss(costs, times, log_probs, baseline)


class Transverse:
    """A 16×16 SiLU drift, differentiated through Euler steps."""

    rate, trajectories, steps, dt = 0.015, 2000, 1500, 0.01

    def __init__(self):
        linear, silu = torch.nn.Linear, torch.nn.SiLU
        self.network = torch.nn.Sequential(
            linear(2, 16), silu(), linear(16, 16), silu(), linear(16, 2)
        )
        for tensor in self.network[-1].parameters():
            torch.nn.init.zeros_(tensor)
        self.parameters = list(self.network.parameters())
        self.x = torch.randn(self.trajectories, 2) / 2**0.5

    def losses(self, k, baseline):
        matrix, turn = torch.tensor([[[1.0, 1.0], [-1.0, 1.0]], [[0.0, -2.0], [2.0, 0.0]]])
        x, total = self.x, 0.0
        for _ in range(self.steps):
            control = self.network(x)
            change = (control - x @ matrix.T) * self.dt + torch.randn_like(x) * self.dt**0.5
            work = ((x + change / 2) @ turn.T * change).sum()
            total = total + control.square().sum() * (self.dt / 2) - k * work
            x = x + change
        self.x = x.detach()
        loss = total / (self.trajectories * self.steps * self.dt)
        return loss, loss


RECIPES = {"graph_walk": GraphWalk, "three_states": ThreeStates, "transverse": Transverse}


def train(name, k, epochs):
    """The median seconds an epoch, and each epoch's estimate of λ."""
    torch.manual_seed(0)
    recipe = RECIPES[name]()
    optimizer = torch.optim.Adagrad(recipe.parameters, lr=recipe.rate)
    seconds, losses = [], []
    for _ in range(epochs):
        start = time.perf_counter()
        loss, surrogate = recipe.losses(k, statistics.fmean(losses or [0.0]))
        optimizer.zero_grad()
        surrogate.backward()
        optimizer.step()
        losses.append(loss.item())
        seconds.append(time.perf_counter() - start)
    return {"epoch": statistics.median(seconds[1:]), "scgf": [-loss for loss in losses]}
