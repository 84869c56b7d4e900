"""Simulate what a brain gives: unequal patches in the noise of the whole cortex."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import mne
import numpy as np

from .._docs import fill_doc
from .._logging import log_level
from .._methods.options import checked_search
from .._methods.patches.cortex import cortex_of, normal_fields
from .._methods.patches.result import label_of
from .._numerics.common.arrays import Array
from .._numerics.search.significance import Background
from .._numerics.solver.task import Sample, Task
from .._prepare.checks import RandomState, check_number, check_type
from .._prepare.model import Model
from .._prepare.operator import APOperator, prepare
from .._prepare.sensors.channels import positions
from .._prepare.sources.dipoles import place_source
from .._results.assemble import steady_dipole
from ._dipoles import choose_locations
from ._signals import Recorder, Simulation

if TYPE_CHECKING:
    from .._numerics.geometry.cortex import Cortex

# In m. The range of the patches' geodesic radii, and their centres' least distance.
RADII = (0.006, 0.016)
MIN_DISTANCE = 0.04
# The length (s) of a trial, and the edge (Hz) of its noise's low-pass.
DURATION = 0.15
LOWPASS = 40.0
# In s. The ranges of a main peak's latency and width, as in sensory responses.
LATENCIES = (0.045, 0.095)
WIDTHS = (0.01, 0.02)
# The size of the rebound that follows, beside the main peak's.
REBOUNDS = (0.2, 0.6)
# The variance of the brain's noise over that of the sensors', on the mean channel.
BRAIN_TO_SENSOR = 4.0
# The sensors' own noise in one trial (T/m, T and V), and the trials in an average.
SENSOR_NOISE = {"grad": 5e-13, "mag": 2e-14, "eeg": 2e-6}
NAVE = 100


@fill_doc
def simulate_lifelike(
    info: mne.Info,
    forward: mne.Forward,
    snrs: Sequence[float] | Array = (15.0, 5.0, -3.0),
    *,
    synchronous: bool = False,
    fit_forward: mne.Forward | APOperator | None = None,
    random_state: RandomState = None,
) -> Simulation:
    """Simulate patches of unequal strength, in brain and sensor noise.

    The patches are 6 to 16 mm in geodesic radius and at least 40 mm apart. Each has a
    peak and a rebound, which overlap the others' within 150 ms. The noise is
    low-passed at 40 Hz, and that of 100 averaged trials; its covariance depends on
    ``info`` and ``forward`` alone.

    Parameters
    ----------
    info : mne.Info
        The sensors and the sampling rate.
    forward : mne.Forward
        The true head, on a cortical source space.
    snrs : sequence of float
        For each source, the power of its own whitened field over the noise's, in dB.
        An empty list gives pure noise.
    synchronous : bool
        Whether all sources have the same time course.
    fit_forward : mne.Forward | APOperator | None
        The head that the data will be fitted with, such as a volume grid under a
        tilt, or a sphere; by default ``forward``. An operator must hold the
        simulation's covariance.
    $noise_seed

    Returns
    -------
    simulation : Simulation
        Its ``dipoles`` are where one dipole of ``fit_forward`` puts each source, alone
        and free of noise. A distance from those is the error of fitting several.

    Examples
    --------
    >>> head = datasets.load_template()
    >>> sim = simulation.simulate_lifelike(head.info, head.forward, [15, 5])
    """
    check_type(info, mne.Info, "info")
    levels = [check_number(x, "Each of snrs", low=-np.inf) for x in np.ravel(snrs)]
    rng = np.random.default_rng(random_state)
    recorder = Recorder(info, forward, _background(info, forward))
    model = recorder.model
    cortex = cortex_of(recorder.model)
    times = np.arange(round(DURATION * info["sfreq"]) + 1) / info["sfreq"]
    courses = _responses(len(levels), times, rng)
    if synchronous:
        courses[:] = courses[:1]
    centres = choose_locations(cortex.pos, len(levels), MIN_DISTANCE, rng)
    patches = [_disc(cortex, centre, rng.uniform(*RADII)) for centre in centres]
    moments = np.zeros((len(cortex.pos), len(times)))
    fields = np.zeros((len(levels), len(model.channels.names)))
    for members, level, course, field in zip(
        patches, levels, courses, fields, strict=True
    ):
        areas = cortex.areas[members]
        field += areas @ normal_fields(model, members, white=False)
        size = np.linalg.norm(model.noise.whitener @ field) * np.linalg.norm(course)
        course *= 10 ** (level / 20) * np.sqrt(model.rank * len(times)) / size
        moments[members] += np.outer(areas, course)
    evoked = recorder.add_noise(fields.T @ courses, LOWPASS, rng)
    evoked.nave = NAVE
    for values in (evoked.data, courses, moments):
        values /= np.sqrt(NAVE)

    fitted = model
    if fit_forward is not None:
        cov = None if isinstance(fit_forward, APOperator) else recorder.noise_cov
        with log_level("warning"):
            fitted = prepare(info, fit_forward, cov, is_sound=True)
    rows = positions(fitted.channels.names, model.channels.names)
    dipoles = [
        _alone(fitted, field[rows], course, times)
        for field, course in zip(fields, courses, strict=True)
    ]
    active = np.flatnonzero(moments.any(axis=1))
    stc = model.grid.estimate(moments[active], 0, 1 / info["sfreq"], at=active)
    labels = [label_of(model.grid.subset(members)) for members in patches]
    return Simulation(evoked, recorder.noise_cov, dipoles, stc, labels)


def _background(info: mne.Info, forward: mne.Forward) -> mne.Covariance:
    """Return the covariance of independent activity everywhere, and of the sensors."""
    sensors = mne.make_ad_hoc_cov(info, SENSOR_NOISE, verbose=False)
    model = Recorder(info, forward, sensors).model
    names = model.channels.names
    cortex = cortex_of(model)
    fields = normal_fields(model, np.arange(len(cortex.pos)), white=False)
    fields *= np.sqrt(cortex.areas)[:, None]
    brain = fields.T @ fields
    level = np.sum(model.noise.whitener @ brain * model.noise.whitener) / model.rank
    variances = sensors.data[positions(names, sensors.ch_names)]
    matrix = BRAIN_TO_SENSOR / level * brain + np.diag(variances)
    # It is exact, so it stands for as many samples as the ad hoc levels do: none.
    return mne.Covariance(matrix, names, [], [], sensors["nfree"], verbose=False)


def _responses(n: int, times: Array, rng: np.random.Generator) -> Array:
    """Return n peaks, each followed by a broader one of the other sign."""
    latency, width, rebound = (
        rng.uniform(*bounds, (n, 1)) for bounds in (LATENCIES, WIDTHS, REBOUNDS)
    )
    late = (times - latency) / width
    return np.exp(-(late**2) / 2) - rebound * np.exp(-((late - 3) ** 2) / 4)


def _disc(cortex: "Cortex", centre: int, radius: float) -> Array:
    around, paths = cortex.distances(np.array([centre]), np.array([radius]))
    return around[paths[0] <= radius]


def _alone(model: Model, field: Array, course: Array, times: Array) -> mne.Dipole:
    """Return the one dipole that fits a field best."""
    white = model.noise.whitener @ field
    task = Task(1, 1, checked_search("pairs"), model_error=0)
    # Two empty samples show the fit that there is no noise.
    sample = Sample(white[:, None] * [1, 0, 0], Background())
    fit = task.solve(model.space(), sample).fit
    placed = place_source(model, fit.sources[0])
    fraction = fit.value
    own = model.noise.whitener @ placed.field
    moment = own @ white / (own @ own)
    gof = np.full(len(times), 100 * fraction)
    return steady_dipole(times, placed.pos, placed.ori, moment * course, gof)
