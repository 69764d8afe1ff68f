"""The activity of two chains of sites, by us and by TeNPy, and how our cost grows."""

import time
import tracemalloc

import numpy as np


def _process(name, sites):
    import ldstop_tf as ld

    if name == "east":
        return ld.models.East(sites, 0.2, "excited")
    ends = dict.fromkeys(("enter_left", "leave_left", "enter_right", "leave_right"), 0.5)
    return ld.models.Exclusion(sites, left=1.0, **ends)


def ours(name, sites, k, rtol):
    import ldstop_tf as ld

    start, process = time.perf_counter(), _process(name, sites)
    result = ld.LDSTOPTrainer(process, process.activity(), seed=0).fit(k, rtol=rtol, verbose=0)
    seconds, order = time.perf_counter() - start, np.searchsorted(result.k, k)
    columns = {name: getattr(result, name)[order].tolist() for name in ("scgf", "a", "status")}
    return {"seconds": seconds, "error": result.scgf_err[order].tolist(), **columns}


def _hamiltonian(name, sites, k):
    """Minus the tilted generator, symmetrised by hand."""
    from tenpy.models.lattice import Chain
    from tenpy.models.model import CouplingModel, MPOModel
    from tenpy.networks.site import SpinHalfSite

    site, c, tilt = SpinHalfSite(conserve=None, sort_charge=False), 0.2, np.exp(k)
    lattice = Chain(sites, site, bc="open", bc_MPS="finite")
    model = CouplingModel(lattice)
    if name == "east":
        flip = -tilt * np.sqrt(c * (1 - c))
        site.add_op("n", np.diag([0.0, 1.0]))
        site.add_op("h", np.array([[c, flip], [flip, 1 - c]]))
        model.add_onsite_term(1.0, 0, "h")
        model.add_coupling(1.0, 0, "n", 0, "h", 1)
    else:
        model.add_coupling(-tilt, 0, "Sp", 0, "Sm", 1, plus_hc=True)
        model.add_coupling(-2.0, 0, "Sz", 0, "Sz", 1)
        model.add_onsite_term((sites + 1) / 2, 0, "Id")
        for end in (0, sites - 1):
            model.add_onsite_term(-tilt, end, "Sx")
    return MPOModel(lattice, model.calc_H_MPO())


def by_tenpy(name, sites, k, svd_min, max_e_err, first="typical", max_sweeps=200):
    """Two-site DMRG, with the mixer for the first k. Each k starts from the last, in this order."""
    from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
    from tenpy.networks.mps import MPS

    start, state, scgf = time.perf_counter(), None, []
    for value in k:
        model = _hamiltonian(name, sites, value)
        options = {
            "mixer": state is None,
            "max_E_err": max_e_err,
            "max_S_err": 1e-2,  # the entropy is not asked for
            "max_sweeps": max_sweeps,
            "combine": True,
            "trunc_params": {"chi_max": 256, "svd_min": svd_min},
        }
        if state is None:
            typical = np.sqrt([0.8, 0.2] if name == "east" else [0.5, 0.5])
            typical = np.array([1.0, 0.0]) if first == "empty" else typical
            chain = model.lat.mps_sites()
            state = MPS.from_product_state(chain, [typical] * sites, unit_cell_width=sites)
        energy, state = TwoSiteDMRGEngine(state, model, options).run()
        scgf.append(-float(energy))
    return {"seconds": time.perf_counter() - start, "scgf": scgf}


def one_sweep(sites, bond):
    """The time and memory of a sweep over the sites, with every bond at its limit."""
    import threadpoolctl

    from ldstop_tf.processes.rule import Rule
    from ldstop_tf.sampling.matrix_product import read_chain, states
    from ldstop_tf.sampling.matrix_product.sweeps import Sweeper

    process = _process("exclusion", sites)
    chain = read_chain(Rule(process, process.activity(), "float64"))
    operator, flat = chain.tilted(0.5).generator, states.product(np.ones((sites, 2)))
    with threadpoolctl.threadpool_limits(1):
        tracemalloc.start()
        sweeper = Sweeper(operator, chain.sector, True, flat, bond)
        for _ in range(4):
            sweeper.sweep(0.0, bond, 16)
        memory = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        start = time.perf_counter()
        for _ in range(2):
            sweeper.sweep(0.0, bond, 16)
    return {"seconds": (time.perf_counter() - start) / 2, "memory": memory}
