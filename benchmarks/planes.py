"""Lattices in two dimensions and active discs, by us, by NetKet and by extrapolated cloning."""

import time

import numpy as np

from benchmarks import extrapolated

# The side, whether sites are exchanged, k, and λ(k) from VarBench.
CASES = {"ising": (6, False, 1 / 3, 2.410902435), "exclusion": (10, True, 2.0, 234.3098)}
_FINAL_SHARE = 0.15  # of NetKet's time, for measuring its last state


def problem(side, exchanges, periodic=True):
    import ldstop_tf as ld

    if exchanges:
        start = np.indices((side, side)).sum(axis=0) % 2
        process = ld.LatticeProcess({"10>01": 1.0, "01>10": 1.0}, start, periodic)
        return process, process.count({"01": 1, "10": 1})
    process = ld.LatticeProcess({"0>1": 1.0, "1>0": 1.0}, np.zeros((side, side)), periodic)
    return process, process.count({"00": 1, "11": 1, "01": -1, "10": -1})


def ours(name, seed):
    import ldstop_tf as ld

    start, (side, exchanges, k, _) = time.perf_counter(), CASES[name]
    result = ld.LDSTOPTrainer(*problem(side, exchanges), seed=seed).fit(k, verbose=0)
    found = {"scgf": result.scgf[0], "error": result.scgf_err[0], "status": result.status[0]}
    return {"seconds": time.perf_counter() - start, **found}


def by_cloning(name, seconds, seed):
    side, exchanges, k, _ = CASES[name]
    model = extrapolated.Plane(side, exchanges, *((1, 0) if exchanges else (-1, 1)))
    # The log weights then spread by about 1 between resamplings.
    return extrapolated.scgf(model, k, 0.1 if exchanges else 0.25, seconds, seed)


def by_netket(name, seconds, seed):
    """The models and settings of NetKet's examples Ising2d and Heisenberg1d.

    The first has a learning rate of 0.1, which is unstable here, so it gets 0.02.
    """
    import jax
    import netket as nk

    start, (side, exchanges, k, _) = time.perf_counter(), CASES[name]
    graph, sites = nk.graph.Hypercube(side, n_dim=2), side * side
    space = nk.hilbert.Spin(0.5, sites, total_sz=0 if exchanges else None)
    if exchanges:  # λ = N − E/2 at k = 2, for Pauli matrices
        energy, unit, offset, rate = nk.operator.Heisenberg(space, graph), 1 / 2, sites, 0.01
        model = nk.models.RBMSymm(graph.translation_group(), alpha=4, use_visible_bias=False)
        sampler = nk.sampler.MetropolisExchange(space, graph=graph, n_chains=16)
    else:  # λ = −k E − N
        energy, unit, offset, rate = nk.operator.Ising(space, graph, 1 / k), k, -sites, 0.02
        model, sampler = nk.models.RBM(alpha=1), nk.sampler.MetropolisLocal(space, n_chains=16)
    state = nk.vqs.MCState(sampler, model, n_samples=1008, seed=seed, sampler_seed=seed)
    state.init_parameters(jax.nn.initializers.normal(0.01), seed=seed)
    steps = nk.optimizer.Sgd(rate), nk.optimizer.SR(diag_shift=0.1)
    driver = nk.VMC(energy, steps[0], variational_state=state, preconditioner=steps[1])
    while time.perf_counter() - start < (1 - _FINAL_SHARE) * seconds:
        driver.run(1, out=None, show_progress=False)
        float(driver.energy.mean)  # JAX would otherwise run ahead of the clock
    means = []
    while not means or time.perf_counter() - start < seconds:
        state.reset()
        means.append(float(state.expect(energy).mean))
    return {"scgf": offset - unit * np.mean(means)}


def step(side, reach):
    """The seconds for each site in a unit of time, under a control of finite range."""
    import ldstop_tf as ld
    from ldstop_tf.core.settings import Settings

    control = ld.controls.DeepLatticePotential(0, reach=reach)
    trainer = ld.LDSTOPTrainer(*problem(side, False), control, seed=0)
    walkers = trainer._parts.job(Settings(), 0, False).mean
    walkers.populate(256)
    weights, times = np.random.default_rng(0).normal(0, 0.01, control.parameters), []
    for _ in range(4):
        start = time.perf_counter()
        walkers.run_for(4.0, 4 * side * side, weights, 1 / 3)
        times.append(time.perf_counter() - start)
    return {"seconds": min(times) / (4 * side * side * walkers.count)}


def discs_by_cloning(k, seconds, seed):
    import ldstop_tf as ld

    process = ld.models.ActiveBrownian(16)
    model = extrapolated.ActiveDiscs(process.x0, process.box, process.speed, process.dt)
    return extrapolated.scgf(model, k, 0.02, seconds, seed)


def discs(particles, k, seconds):
    import ldstop_tf as ld

    start, process = time.perf_counter(), ld.models.ActiveBrownian(particles)
    trainer = ld.LDSTOPTrainer(process, process.active_work(), seed=0)
    result = trainer.fit(k, seconds=seconds, verbose=0)
    found = {name: getattr(result, name)[0] for name in ("scgf", "scgf_err", "bound", "status")}
    return {"seconds": time.perf_counter() - start, **found}
