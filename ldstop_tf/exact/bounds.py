"""Finding a box that holds the driven process."""

import numpy as np

from ldstop_tf.exact.mesh import Mesh, Tabulate, TiltedGenerator, is_defined, tilt
from ldstop_tf.exact.modes import fine_mode, rough_densities

# By dimension: a plane has too few points a side to spend them on the far tails.
SEARCH_POINTS = {1: 2000, 2: 56}
GROWTH = {1: 0.5, 2: 0.2}
NEGLIGIBLE_DENSITY = {1: 1e-12, 2: 1e-7}


def fit_box(tabulate: Tabulate, mesh: Mesh, k: float, attempts: int) -> np.ndarray | None:
    """Widen and trim the box of `mesh` until it fits; None if it never does.

    If the box outgrows what the grid can resolve, the one before is the best there is.
    """
    box, resolved, dimension = mesh.box, None, len(mesh.box)
    negligible = NEGLIGIBLE_DENSITY[dimension]
    if mesh.periodic.all():
        return box
    for _ in range(attempts):
        mesh = Mesh(box, mesh.periodic, SEARCH_POINTS[dimension])
        generator = tilt(tabulate, mesh, k)
        density = _density(generator, k)
        if density is None:
            return resolved
        resolved, held = box, occupied(mesh, density, negligible)
        # Widening takes more density than trimming leaves, or the two would alternate.
        crowded = is_crowded(mesh, occupied(mesh, density, 100 * negligible)) & ~generator.walls
        margin = 0.05 * np.diff(held) + 2 * mesh.spacing[:, None]
        trimmed = np.clip(held + margin * [-1, 1], box[:, :1], box[:, 1:])
        kept = mesh.periodic | crowded.any(axis=1)
        trimmed[kept] = box[kept]
        if not crowded.any() and np.all(np.diff(trimmed) > 0.6 * np.diff(box)):
            return trimmed
        wanted = trimmed + crowded * np.diff(trimmed) * [-GROWTH[dimension], GROWTH[dimension]]
        box = widen(tabulate, trimmed, wanted)
    return None


def occupied(mesh: Mesh, density: np.ndarray, negligible: float) -> np.ndarray:
    """The smallest box outside which the density is negligible beside its peak."""
    states = mesh.centres[density >= negligible * density.max()]
    return np.stack([states.min(axis=0), states.max(axis=0)], axis=1)


def is_crowded(mesh: Mesh, held: np.ndarray) -> np.ndarray:
    """Which open sides of the mesh, [d, 2], the box `held` comes close to."""
    return (np.abs(held - mesh.box) < 0.03 * np.diff(mesh.box)) & ~mesh.periodic[:, None]


def widen(tabulate: Tabulate, box: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Move each side out to where it is wanted, or to where the functions stop being finite."""
    widened = box.copy()
    for axis, side in np.argwhere(wanted != box):
        reached, goal = box[axis, side], wanted[axis, side]
        for _ in range(6):
            line = np.tile(box.mean(axis=1), (257, 1))
            line[:, axis] = np.linspace(reached, goal, len(line))
            undefined = np.flatnonzero(~is_defined(tabulate, line[1:]))
            if undefined.size == 0:
                reached = goal
                break
            reached, goal = line[undefined[0] : undefined[0] + 2, axis]
        widened[axis, side] = reached
    return widened


def with_other_wells(tabulate: Tabulate, box: np.ndarray) -> np.ndarray:
    """Stretch a 1-D box over nearby wells, which a tilt may favour however high the barrier."""
    (low, high), width = box[0], np.ptp(box)
    reach = widen(tabulate, box, box + 30 * width * np.array([-1, 1]))
    x = np.linspace(reach[0, 0], reach[0, 1], 6001)
    drift = tabulate(x[:, None])[0][:, 0]
    wells = x[:-1][(drift[:-1] > 0) & (drift[1:] <= 0)]
    wells = wells[(wells < low) | (wells > high)]
    ends = np.r_[low, high, wells - width / 2, wells + width / 2]
    return np.clip([[ends.min(), ends.max()]], reach[0, 0], reach[0, 1])


def pays_to_run_away(tabulate: Tabulate, box: np.ndarray, k: float) -> bool:
    """Whether k f outgrows the cost ½ F·D⁻¹F of staying put, far out along some direction.

    That is enough to make λ infinite, but is not the only way.
    """
    steps = np.indices((3,) * len(box)).reshape(len(box), -1).T - 1
    for direction in steps[steps.any(axis=1)]:
        x = box.mean(axis=1) + np.outer(10.0 ** np.arange(4, 8), direction * np.diff(box)[:, 0])
        drift, noise, f, _ = tabulate(x)
        diffusion = noise @ noise.transpose(0, 2, 1)
        if not np.all(np.linalg.det(diffusion) > 0):
            continue
        cost = np.sum(drift * np.linalg.solve(diffusion, drift[..., None])[..., 0], axis=1) / 2
        gain = k * f - cost
        if np.all(gain > 1e-9 * cost) and np.all(gain[1:] > 2 * gain[:-1]):
            return True
    return False


def _density(generator: TiltedGenerator, k: float) -> np.ndarray | None:
    if k == 0:
        # Paths that never leave a small box may just sit on a hilltop, so follow them to the end.
        return rough_densities(generator)[1]
    if len(generator.mesh.box) == 1:
        return rough_densities(generator)[0]
    # On a coarse plane the jump process spreads too far, and more so as the box grows.
    mode = fine_mode(generator)
    return None if np.isnan(mode.value) else mode.density
