"""Simulate correlated dipoles."""

from collections.abc import Sequence

import mne
import numpy as np

from .._docs import fill_doc
from .._numerics.common.arrays import Array
from .._prepare.checks import RandomState, check_count, check_number, check_option
from .._results.assemble import steady_dipole
from ._signals import Recorder, Simulation, make_time_courses


@fill_doc
def simulate_dipoles(
    info: mne.Info,
    forward: mne.Forward,
    sources: int | Sequence[int] | Array = 2,
    *,
    correlation: float = 0.0,
    snr: float = 0.0,
    n_times: int = 50,
    noise_cov: mne.Covariance | None = None,
    lowpass: float | None = None,
    equal: str = "moment",
    min_distance: float = 0.02,
    random_state: RandomState = None,
) -> Simulation:
    """Simulate dipoles with a chosen correlation and signal-to-noise ratio.

    Parameters
    ----------
    info : mne.Info
        The sensors and the sampling rate.
    forward : mne.Forward
        The forward that makes the data. If its orientation is free, each dipole
        gets a random one. For a head-position error, pass a forward computed from
        :func:`move_head` here, and fit with the original.
    sources : int | sequence of int
        The number of dipoles to place at random, or their rows in
        ``forward["source_rr"]``. Zero gives pure noise.
    $signal
    equal : "moment" | "field"
        Whether the dipoles have equal moments, so that deep ones are faint, or
        equally strong whitened fields.
    min_distance : float
        The least distance between dipoles placed at random, in m.
    $simulation

    Examples
    --------
    >>> head = datasets.load_template()
    >>> sim = simulation.simulate_dipoles(head.info, head.forward, 2, correlation=1)
    """
    check_option(equal, ["moment", "field"], "equal")
    rng = np.random.default_rng(random_state)
    recorder = Recorder(info, forward, noise_cov)
    model = recorder.model
    index = choose_locations(model.grid.pos, sources, min_distance, rng)
    courses = make_time_courses(
        len(index), n_times, info["sfreq"], correlation=correlation, random_state=rng
    )
    moments = np.ones((len(index), 1, 1))
    if model.lead_field.shape[1] > 1:
        moments = rng.standard_normal((len(index), 1, 3))
        moments /= np.linalg.norm(moments, axis=2, keepdims=True)
    fields = (moments @ model.lead_field.measured(index))[:, 0]
    if equal == "field" and len(index):
        sizes = np.linalg.norm(fields @ model.noise.whitener.T, axis=1, keepdims=True)
        courses *= sizes.mean() / sizes
    evoked, scale = recorder.record(fields.T @ courses, snr, lowpass, rng)
    oris = (moments @ model.axes[index])[:, 0]
    dipoles = [
        steady_dipole(evoked.times, pos, ori, scale * course, np.full(n_times, 100.0))
        for pos, ori, course in zip(model.grid.pos[index], oris, courses, strict=True)
    ]
    order = index.argsort()
    stc = model.grid.estimate(
        scale * courses[order], tstep=1 / info["sfreq"], at=index[order]
    )
    return Simulation(evoked, recorder.noise_cov, dipoles, stc, [])


def choose_locations(
    pos: Array,
    sources: int | Sequence[int] | Array,
    min_distance: float,
    rng: np.random.Generator,
) -> Array:
    """Return the locations that were asked for, or draw some that lie apart."""
    if np.ndim(sources):
        index = np.array(
            [check_count(i, "sources", minimum=0) for i in np.ravel(sources)], int
        )
        if len(set(index)) < len(index) or (index >= len(pos)).any():
            raise ValueError(
                f"sources must be distinct rows below {len(pos)}, not {sources}."
            )
        return index
    min_distance = check_number(min_distance, "min_distance")
    chosen = []
    allowed = np.ones(len(pos), bool)
    for _ in range(check_count(sources, "sources", minimum=0)):
        if not allowed.any():
            raise ValueError(
                f"There is no room for {sources} sources {min_distance:g} m apart. "
                "Lower min_distance."
            )
        chosen.append(rng.choice(np.flatnonzero(allowed)))
        allowed &= np.linalg.norm(pos - pos[chosen[-1]], axis=1) > min_distance
    return np.array(chosen, int)
