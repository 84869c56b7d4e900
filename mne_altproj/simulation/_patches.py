"""Simulate irregular cortical patches."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import mne
import numpy as np

from .._docs import fill_doc
from .._methods.patches.cortex import cortex_of, normal_fields
from .._methods.patches.result import equivalent_dipole, label_of
from .._numerics.common.arrays import Array
from .._prepare.checks import RandomState, check_number, check_option
from ._dipoles import choose_locations
from ._signals import Recorder, Simulation, make_time_courses

if TYPE_CHECKING:
    from .._numerics.geometry.cortex import Cortex

# A patch spreads from its seed at a speed that varies over this length (m), by this
# standard deviation of its logarithm. That makes outlines lopsided and lobed.
WAVELENGTH = 0.04
UNEVENNESS = 0.7
N_WAVES = 8
# In m². A larger patch would cover a lobe, so the number is probably in cm².
MAX_AREA = 0.01


@fill_doc
def simulate_patches(
    info: mne.Info,
    forward: mne.Forward,
    areas: Sequence[float] | Array = (4e-4,),
    *,
    patch_rank: int = 1,
    correlation: float = 0.0,
    snr: float = 10.0,
    n_times: int = 50,
    noise_cov: mne.Covariance | None = None,
    lowpass: float | None = None,
    equal: str = "moment",
    min_distance: float = 0.05,
    random_state: RandomState = None,
) -> Simulation:
    """Simulate connected patches with irregular outlines, at random places.

    Parameters
    ----------
    info : mne.Info
        The sensors and the sampling rate.
    forward : mne.Forward
        The forward that makes the data, on a cortical source space.
    areas : sequence of float
        Each patch's area, in m². Zero gives a single dipole.
    patch_rank : 1 | 2
        With 2, each patch is cut across its longest axis, and each half has its own
        time course.
    $signal
    equal : "moment" | "field"
        Whether the patches have equal summed moments, or equally strong fields.
    min_distance : float
        The least distance between the points that the patches grow from, in m.
    $simulation

    Examples
    --------
    >>> head = datasets.load_template()
    >>> sim = simulation.simulate_patches(head.info, head.forward, [5e-4])  # 5 cm²
    """
    check_option(patch_rank, [1, 2], "patch_rank")
    check_option(equal, ["moment", "field"], "equal")
    sizes = [
        check_number(a, "Each of areas, in m²,", high=MAX_AREA) for a in np.ravel(areas)
    ]
    rng = np.random.default_rng(random_state)
    recorder = Recorder(info, forward, noise_cov)
    model = recorder.model
    cortex = cortex_of(recorder.model)
    seeds = choose_locations(cortex.pos, len(sizes), min_distance, rng)
    courses = make_time_courses(
        patch_rank * len(sizes),
        n_times,
        info["sfreq"],
        correlation=correlation,
        random_state=rng,
    ).reshape(len(sizes), patch_rank, n_times)
    moments = np.zeros((len(cortex.pos), n_times))
    patches = []
    for seed, area, pair in zip(seeds, sizes, courses, strict=True):
        members = _grow(cortex, seed, area, rng)
        offsets = cortex.pos[members] - cortex.pos[members].mean(axis=0)
        along = offsets @ np.linalg.svd(offsets, full_matrices=False)[2][0]
        half = (along > np.median(along)) * (patch_rank - 1)
        own = (cortex.areas[members] / cortex.areas[members].sum())[:, None] * pair[
            half
        ]
        size = np.linalg.norm(normal_fields(model, members, white=True).T @ own)
        patches.append((members, own, size))
    typical = np.mean([size for *_, size in patches] or 1)
    for members, own, size in patches:
        own *= typical / size if equal == "field" else 1
        moments[members] += own
    active = np.flatnonzero(moments.any(axis=1))
    field = normal_fields(model, active, white=False).T @ moments[active]
    evoked, scale = recorder.record(field, snr, lowpass, rng)
    dipoles = [
        equivalent_dipole(
            evoked.times,
            np.average(cortex.pos[members], axis=0, weights=cortex.areas[members]),
            cortex.normals[members],
            scale * own,
            np.full(n_times, 100.0),
        )
        for members, own, _ in patches
    ]
    stc = model.grid.estimate(scale * moments[active], 0, 1 / info["sfreq"], at=active)
    labels = [label_of(model.grid.subset(members)) for members, *_ in patches]
    return Simulation(evoked, recorder.noise_cov, dipoles, stc, labels)


def _grow(cortex: "Cortex", seed: int, area: float, rng: np.random.Generator) -> Array:
    """Return the cells that an uneven front reaches first, up to an area."""
    from scipy.sparse.csgraph import dijkstra

    waves = rng.normal(0, 2 * np.pi / WAVELENGTH / np.sqrt(3), (3, N_WAVES))
    ripple = np.cos(cortex.pos @ waves + rng.uniform(0, 2 * np.pi, N_WAVES))
    slowness = np.exp(UNEVENNESS * np.sqrt(2 / N_WAVES) * ripple.sum(axis=1))
    graph = cortex.graph.copy()
    graph.data *= slowness[graph.indices]
    arrival = dijkstra(graph, indices=seed)
    order = np.argsort(arrival)[: np.count_nonzero(np.isfinite(arrival))]
    return np.sort(order[: 1 + np.abs(np.cumsum(cortex.areas[order]) - area).argmin()])
