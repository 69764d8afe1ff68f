"""The comparisons. Each yields the rows of a table, the header first."""

import statistics
from pathlib import Path

import numpy as np

from benchmarks.black_box import exact as boxed_scgf
from benchmarks.isolation import isolated
from benchmarks.planes import CASES as PLANES
from benchmarks.tails import CASES as TAILS

POWER_GRID = Path(__file__).resolve().parents[2] / "shared" / "data" / "out.opsahl-powergrid"
PAPER_SWEEP_EPOCHS = 27 * 50
EPOCHS = {"graph_walk": (0.025, 12), "three_states": (0.1, 100), "transverse": (-0.05, 6)}


def epochs():
    """One epoch at the paper's settings"""
    yield "Case", "PyTorch", "ldstop_tf", "Ratio", "Compiling", "Peak memory, PyTorch and ours"
    for name, arguments in EPOCHS.items():
        theirs = isolated("torch_recipe.train", name, *arguments)
        for dtype in ["float64", "float32"] if name == "transverse" else ["float64"]:
            ours = isolated("runs.paper_epochs", name, *arguments, dtype)
            yield (
                name.replace("_", " ") + (", ours in float32" if dtype == "float32" else ""),
                *(f"{1e3 * side['epoch']:.1f} ms" for side in (theirs, ours)),
                f"{theirs['epoch'] / ours['epoch']:.1f}×",
                f"{ours['compile']:.1f} s",
                f"{theirs['peak']:.0f} MB, {ours['peak']:.0f} MB",
            )


def sweep():
    """The sweep of the transverse diffusion, 27 values of k"""
    yield "Method", "Time", "Of it, start-up", "Ratio", "Error in λ: median", "Worst", "Peak memory"
    k, theirs = -0.05, isolated("torch_recipe.train", "transverse", -0.05, 20)
    whole = theirs["epoch"] * PAPER_SWEEP_EPOCHS
    error = abs(statistics.fmean(theirs["scgf"][-10:]) - 1 + (1 - 4 * k * (1 + k)) ** 0.5)
    yield (
        "PyTorch, scaled up from one k",
        *(f"{whole:.0f} s", "", "1×", f"{error:.0e} at k = {k}", "", f"{theirs['peak']:.0f} MB"),
    )
    for name, neural in (("default", False), ("`NeuralPotential()`", True)):
        ours = isolated("runs.transverse_sweep", neural)
        yield (
            name,
            *(f"{ours[part]:.1f} s" for part in ("seconds", "compile")),
            f"{whole / ours['seconds']:.0f}×",
            *(f"{ours[part]:.0e}" for part in ("median", "worst")),
            f"{ours['peak']:.0f} MB",
        )


def cloning():
    """Sampling the critical Ising ring of 64 sites, against plain cloning given the same time"""
    yield "Method", "Time", "Relative error", "Peak memory"
    ours = isolated("runs.ising", 64, 1.0, 7e-5)
    exact = ours["exact"]
    yield "`LatticePotential`, `fit`", "", f"{abs(ours['fit'] / exact - 1):.1e}", ""
    yield (
        "`LatticePotential`, `fit` and `refine`",
        f"{ours['seconds']:.0f} s",
        f"{abs(ours['refined'] / exact - 1):.1e} ± {ours['error'] / exact:.1e}",
        f"{ours['peak']:.0f} MB",
    )
    error = max(abs(ours["refined"] - exact), ours["error"])
    for walkers in (10_000, 100_000):
        theirs = isolated("cloning.ising", 64, 1.0, walkers, ours["seconds"])
        off = abs(theirs["scgf"] - ours["exact"])
        yield (
            f"cloning with {walkers:,} walkers",
            f"{ours['seconds']:.0f} s",
            f"{off / ours['exact']:.1e}, which is {off / error:.0f}× ours",
            f"{theirs['peak']:.0f} MB",
        )


def known_chains():
    """Chains of sites with known answers, on default settings"""
    yield "Chain", "Values of k", "Time a k", "Worst relative error", "Widest error bar", "Bond"
    for name in ("east", "open_tasep", "ising_ring", "tasep_ring"):
        ours = isolated("known_chains.solved", name)
        yield (
            ours["name"],
            ", ".join(f"{k:g}" for k in ours["k"]),
            f"{ours['seconds'] / len(ours['k']):.0f} s",
            *(f"{ours[part]:.0e}" for part in ("miss", "error")),
            str(ours["bond"]),
        )


def scaling():
    """The cost of an epoch of the transverse diffusion, from 400 walkers and a horizon of 10"""
    yield "Gradient", "Change", "Time", "Working memory"
    for gradient in ("newton", "adjoint"):
        base = isolated("runs.sized_epochs", gradient, 400, 10)
        for change, sizes in (("10× walkers", (4000, 10)), ("10× horizon", (400, 100))):
            larger = isolated("runs.sized_epochs", gradient, *sizes)
            yield gradient, change, *(f"{larger[x] / base[x]:.2f}×" for x in ("epoch", "working"))


def lattice_step():
    """One step of 256 walkers on the Ising chain, with `LatticePotential(reach=4)`"""
    yield "Sites", "Time", "Time a site"
    for sites in (64, 256, 1024):
        step = isolated("runs.lattice_step", sites)["step"]
        yield str(sites), f"{1e6 * step:.0f} µs", f"{1e6 * step / sites:.2f} µs"


def particle_step():
    """One step of one weighted walker of soft discs, with the default potential"""
    yield "Particles", "Time a particle", "Peak memory"
    for count in (100, 1000):
        ours = isolated("runs.particle_step", count, 0)
        yield str(count), f"{1e6 * ours['step'] / count:.1f} µs", f"{ours['peak']:.0f} MB"


def matrices():
    """Random walks, against SciPy's ARPACK finding both vectors"""
    yield "Case", "ldstop_tf", "ARPACK", "Ours over its", "Apart in λ; a", "Its entries ≤ 0"
    grid = [step / 40 for step in range(-20, 21)]
    for name, *problem in (
        ("the paper's graph, 41 k", "random", 100, grid),
        ("ring with shortcuts, 10⁴ states, 41 k", "shortcuts", 10**4, grid),
        ("the same, one way", "one way", 10**4, grid),
        ("the same, localised in a trap", "trap", 10**4, grid),
        ("scale-free graph, localised on hubs", "hubs", 10**4, grid),
        ("power grid, 41 k", "power grid", 0, grid),
        ("ring with shortcuts, 10⁶ states, one k", "shortcuts", 10**6, [0.2]),
    ):
        if problem[0] == "power grid" and not POWER_GRID.exists():
            continue
        turns = 3 if problem[1] > 10**5 else 1  # a shared machine's memory is slow by fits
        runs = [isolated(f"matrices.{side}", *problem) for side in ("ours", "by_arpack") * turns]
        ours, theirs = (min(runs[side::2], key=lambda run: run["seconds"]) for side in (0, 1))
        apart = (np.abs(np.subtract(ours[part], theirs[part])).max() for part in ("scgf", "a"))
        yield (
            name + ("" if ours["ok"] else ", not all ok"),
            *(f"{side['seconds']:.2f} s, {side['peak']:.0f} MB" for side in (ours, theirs)),
            f"{ours['seconds'] / theirs['seconds']:.2f}×",
            "; ".join(f"{each:.0e}" for each in apart),
            str(theirs["not_positive"]),
        )


def textbook():
    """Small problems, against a few lines of SciPy for each that give λ alone"""
    yield "Case", "Values of k", "ldstop_tf", "SciPy", "Apart in λ"
    for name in ("law", "ring", "linear", "reactions"):
        run = isolated("textbook.both", name)
        times = (f"{run[side]:.3f} s" for side in ("ours", "theirs"))
        yield name, str(run["count"]), *times, f"{run['apart']:.0e}"


def numpy_forms():
    """The examples that hold functions, written in NumPy and in TensorFlow: the best of three"""
    yield "Example", "NumPy", "TensorFlow", "Ratio", "Difference in λ"
    for name in ("ring", "extinction", "transverse_diffusion", "trapped_gas"):
        runs = [isolated("forms.fitted", name, form) for form in ("numpy", "tensorflow") * 3]
        ours, theirs = (min(run["seconds"] for run in runs[side::2]) for side in (0, 1))
        apart = np.abs(np.subtract(runs[0]["scgf"], runs[1]["scgf"])).max()
        yield name, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.2f}×", f"{apart:.0e}"


def _fastest(function, arguments, ladder, reference):
    """The run with the loosest of these settings that is within 1e-8 at every k."""
    for settings in ladder:
        run = isolated(function, *arguments, *settings)
        worst = max(abs(one / other - 1) for one, other in zip(run["scgf"], reference, strict=True))
        if worst <= 1e-8:
            break
    return run["seconds"], worst


def chains():
    """The activity of 40 sites at 12 values of k, each side as loose as an error of 1e-8 allows"""
    yield "Model", "TeNPy", "Its worst error", "ldstop_tf", "Ours", "Ratio"
    for name, largest in (("east", 0.12), ("exclusion", 0.24)):
        case = name, 40, [largest * step / 6 for step in range(6, -7, -1) if step]
        reference = isolated("chains.ours", *case, None)["scgf"]
        theirs = _fastest(
            "chains.by_tenpy", case, [(1e-5, 1e-8), (1e-6, 1e-9), (1e-7, 1e-10)], reference
        )
        ours = _fastest("chains.ours", case, [(1e-6,), (1e-7,), (1e-8,)], reference)
        figures = (f"{seconds:.1f} s | {worst:.0e}" for seconds, worst in (theirs, ours))
        yield name, *figures, f"{theirs[0] / ours[0]:.1f}×"


def long_chain():
    """The East model of 200 sites, at 20 values of k across its transition, on default settings"""
    yield "ldstop_tf", "Points ok", "Convex", "TeNPy", "Worst relative difference"
    k = [0.02, 0.01, 5e-3, 2e-3, 1e-3, 5e-4, 1e-4, 2e-5]
    k += [-1e-5, -2e-5, -3e-5, -5e-5, -1e-4, -2e-4, -5e-4, -1e-3, -2e-3, -5e-3, -0.01, -0.02]
    ours = isolated("chains.ours", "east", 200, k, None)
    slopes = np.diff(ours["scgf"]) / np.diff(k)
    convex = np.all(slopes < ours["a"][:-1]) and np.all(slopes > ours["a"][1:])
    # From each end towards the transition, so that neither run follows a metastable phase far.
    split = int(np.argmin(np.diff(np.log(ours["a"])))) + 1
    theirs = [
        isolated("chains.by_tenpy", "east", 200, part, 1e-7, 1e-11, start, 10)
        for part, start in ((k[:split], "typical"), (k[: split - 1 : -1], "empty"))
    ]
    scgf = theirs[0]["scgf"] + theirs[1]["scgf"][::-1]
    yield (
        f"{ours['seconds']:.0f} s",
        str(ours["status"].count("ok")),
        "yes" if convex else "no",
        f"{sum(part['seconds'] for part in theirs):.0f} s",
        f"{np.abs(np.divide(ours['scgf'], scgf) - 1).max():.0e}",
    )


def chain_scaling():
    """One sweep of open exclusion at a bond dimension of 24, from 100 to 1,000 sites"""
    yield "Time", "Memory"
    short, long = (isolated("chains.one_sweep", sites, 24) for sites in (100, 1000))
    yield tuple(f"{long[name] / short[name]:.1f}×" for name in ("seconds", "memory"))


def planes():
    """Planes of sites on default settings: the rms relative miss of five seeds, in equal time"""
    yield "Case", "Time", "ldstop_tf", "NetKet", "Cloning, extrapolated"
    for name, (*_, exact) in PLANES.items():
        ours = [isolated("planes.ours", name, seed) for seed in range(5)]
        seconds = statistics.mean(run["seconds"] for run in ours)
        peers = [
            [isolated(f"planes.{peer}", name, seconds, seed) for seed in range(5)]
            for peer in ("by_netket", "by_cloning")
        ]
        misses = [[run["scgf"] / exact - 1 for run in runs] for runs in (ours, *peers)]
        yield name, f"{seconds:.0f} s", *(f"{np.sqrt(np.mean(np.square(m))):.1e}" for m in misses)


def plane_step():
    """A unit of time of one walker of 2-D Ising, with pairs up to three sites apart"""
    yield "Side", "Time a site", "Peak memory"
    for side in (16, 48):
        ours = isolated("planes.step", side, 3)
        yield str(side), f"{1e6 * ours['seconds']:.2f} µs", f"{ours['peak']:.0f} MB"


def active_discs():
    """The active work of 16 discs, in five minutes"""
    yield "k", "Bound", "λ", "Status", "Cloning, extrapolated"
    for k in (-0.03, -0.1):
        ours = isolated("planes.discs", 16, k, 300)
        theirs = isolated("planes.discs_by_cloning", k, 300, 0)
        found = f"{ours['bound']:.2f}", f"{ours['scgf']:.2f} ± {ours['scgf_err']:.2f}"
        yield str(k), *found, ours["status"], f"{theirs['scgf']:.2f}"


def tail():
    """The time to a 5% error in a far tail of a nonlinear diffusion, training included"""
    yield "Drift", "Method", "Time", "Ratio", "ln P"
    for case in TAILS:
        summed, sampled = (isolated("tails.ours", case, each) for each in (False, True))
        theirs = isolated("tails.by_splitting", case, summed["k"], summed["value"])
        for name, run in (("splitting", theirs), ("default", summed), ("sampled=True", sampled)):
            ratio = theirs["seconds"] / run["seconds"]
            yield case, name, f"{run['seconds']:.1f} s", f"{ratio:.2g}×", f"{run['value']:.3f}"


def black_box():
    """A linear simulator in ten dimensions: the rms relative miss of five seeds, at equal steps"""
    yield "Method", "Steps", "Miss"
    ours = [isolated("black_box.ours", seed) for seed in range(5)]
    calls, rows = round(statistics.mean(run["calls"] for run in ours)), {"ldstop_tf": ours}
    for count in (1_000, 10_000):
        runs = [isolated("black_box.by_cloning", calls, count, seed) for seed in range(5)]
        rows[f"cloning with {count:,} walkers"] = runs
    for name, runs in rows.items():
        misses = [run["scgf"] / boxed_scgf() - 1 for run in runs]
        yield name, f"{calls:.1e}", f"{np.sqrt(np.mean(np.square(misses))):.1e}"


ALL = {
    section.__name__: section
    for section in (
        epochs,
        sweep,
        cloning,
        scaling,
        lattice_step,
        particle_step,
        matrices,
        textbook,
        numpy_forms,
        known_chains,
        chains,
        long_chain,
        chain_scaling,
        planes,
        plane_step,
        active_discs,
        tail,
        black_box,
    )
}
