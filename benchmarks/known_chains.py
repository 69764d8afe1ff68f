"""Chains of sites whose λ is known. Each gives the process, the observable, and λ by k."""

import time

import numpy as np

import ldstop_tf as ld


def east():
    """East, 40 sites (DMRG, to 10 decimals)"""
    process = ld.models.East(40, 0.2, "excited")
    return (
        process,
        process.activity(),
        {-0.1: -0.0424269955, -0.01: -0.007064589, 0.1: 0.4710530465},
    )


def open_tasep():
    """open TASEP, 100 sites (Lazarescu and Mallick's series)"""
    process = ld.models.Exclusion(100, enter_left=1, leave_right=1)
    return process, process.current(0), {-0.02: -0.00507222015, 0.015: 0.00380731271}


def ising_ring():
    """critical Ising ring, 256 sites (free fermions)"""
    process = ld.LatticeProcess({"0>1": 1, "1>0": 1}, np.zeros(256))
    exact = np.sqrt(2 - 2 * np.cos((2 * np.arange(256) + 1) * np.pi / 256)).sum() - 256
    return process, process.count({"00": 1, "11": 1, "01": -1, "10": -1}), {1.0: exact}


def tasep_ring():
    """TASEP ring, 48 sites (Bethe ansatz)"""
    process = ld.models.Exclusion(48, 24)
    return process, process.current(), {0.05: 0.65190897, 0.2: 2.96694092, 1.0: 25.143395}


def solved(name):
    start, (*parts, answers) = time.perf_counter(), globals()[name]()
    result = ld.LDSTOPTrainer(*parts, seed=0).fit(list(answers), verbose=0)
    exact = np.array(list(answers.values()))
    return {
        "seconds": time.perf_counter() - start,
        "name": globals()[name].__doc__,
        "k": list(answers),
        "miss": np.abs(result.scgf / exact - 1).max(),
        "error": np.abs(result.scgf_err / exact).max(),
        "bond": max(int(method.split()[-1]) for method in result.method),
    }
