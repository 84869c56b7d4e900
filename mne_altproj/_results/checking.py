"""The checks that every fit runs on its data and on itself."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._advice import Advice
from .._numerics.common.arrays import Array, energies, unit_rows
from .._numerics.common.outliers import opposed, overlap_of
from .._numerics.common.whitening import project_out
from .._numerics.search.alternating import Source
from .._numerics.search.least_squares import ExhaustedError, LeastSquares
from .._numerics.search.significance import MAX_MODEL_ERROR
from .._numerics.sensors.stand_ins import channels_over_sources
from .._prepare.checks import listing
from .._prepare.findings import Finding
from .._prepare.model import Model
from .._prepare.window import Window

# A short, low-passed baseline can be off by a factor of two by chance alone.
MAX_LEVEL_FACTOR = 5.0
# The directions that stand for the brain's background. The whitened baseline may have
# this many times its usual variance along them; real recordings have 0.8 to 1.2.
N_OF_THE_BRAIN = 15
MAX_UNEVEN = 2.5
# The missing sources that a residual may hold and still show the noise's level.
N_MISSING = 2
# Below this level, as a fraction of the stated one, data are a simulation without
# noise.
NO_NOISE = 1e-6
# Real data reach 2.5, since baseline correction adds noise that a covariance lacks.
MAX_CHI_SQUARE = 3.5
# A mean with this many times the energy of the variation about it is an offset.
MAX_OFFSET = 8.0
# Two fields whose sum keeps less than this fraction of their power nearly cancel:
# their moments are then over four times what the data call for.
CANCELLING = 0.05
# In m. Opposed dipoles this near each other are doubtful well before that.
NEIGHBOURS = 0.02
# In A·m. The largest epileptic spikes reach about half of this.
MAX_MOMENT = 2e-6
# In m. A source whose 95% radius is larger could lie in another lobe.
MAX_RADIUS = 0.04
# The chi-square doubts positions. What an empty fit leaves is "signal left".
NO_POSITIONS = Finding.of("chi-square", np.nan, False, "")


@dataclass(frozen=True)
class Fitted:
    """A fit in whitened coordinates, in which the noise has unit variance."""

    pos: Array  # (n, 3)
    ori: Array  # (n, 3)
    fields: Array  # (n, rank), for a moment of 1 A·m
    courses: Array  # (n, n_times), A·m
    residual: Array  # (rank, n_times)
    converged: bool
    has_max_iter: bool  # whether the call lets the user raise it

    @property
    def overlap(self) -> Array:
        """The inner products of the sources' fields over space and time."""
        return overlap_of(self.fields, self.courses)


def check_fit(model: Model, window: Window, fit: Fitted) -> list[Finding]:
    """Run the checks that need the fit."""
    checks = _offsets, _shape, _level
    found = [check(model, window, fit) for check in checks]
    if window.baseline.size and not all(finding.passed for finding in found):
        window = replace(window, baseline=_less_sources(model, window.baseline))
        again = [check(model, window, fit) for check in checks]
        # If the residual is too large as well, the fault is not the baseline's alone.
        found = again if _chi_square(model, fit, again[-1]).passed else found
    return [
        *found,
        _chi_square(model, fit, found[-1]) if len(fit.pos) else NO_POSITIONS,
        _stand_in(model, fit),
        check_convergence(fit.converged, has_max_iter=fit.has_max_iter),
        check_opposed(fit.overlap, fit.pos),
        check_moments(window.unit * np.abs(fit.courses).max(axis=1)),
    ]


def check_convergence(converged: bool, *, has_max_iter: bool) -> Finding:
    """Check that the search ended by itself."""
    return Finding.of(
        "convergence",
        converged,
        not converged,
        Advice.of(
            "The search stopped at max_iter while sources were still moving, so the "
            "fit is unreliable.",
            f"Ask for fewer sources{', or raise max_iter' * has_max_iter}.",
            "Ask for fewer sources.",
        ),
    )


def check_radii(radii: Array) -> Finding:
    """Check that each source is placed well enough to be reported."""
    which = np.flatnonzero(radii > MAX_RADIUS) + 1
    top = np.fmax.reduce([np.nan, *radii])
    return Finding.of(
        "radius",
        1e3 * top,
        len(which),
        f"The position of source {listing(list(map(str, which)))} is too uncertain to "
        f"report: its 95% radius is up to {1e3 * top:.0f} mm. It takes more data, a "
        "label that restricts the search, or fewer sources to narrow that.",
    )


def _less_sources(model: Model, baseline: Array) -> Array:
    """Take out of a baseline the dipoles that explain more than any one channel does.

    The brain may be active there, as before a movement, and that is no fault.
    """
    plain = LeastSquares((model.whole or model).dictionary, baseline)
    channels = unit_rows(model.noise.whitener.T)
    sources = list[Source]()
    with suppress(ExhaustedError):
        for _ in range(N_MISSING + 1):
            before = plain.fix(sources)
            source, value = plain.best(sources)
            by_channel = np.sum((channels @ before.residual) ** 2, axis=1).max()
            if value - before.value <= by_channel:
                break
            sources.append(source)
    return project_out(plain.fix(sources).basis, baseline)


def _offsets(model: Model, window: Window, fit: Fitted) -> Finding:
    """Look for a constant in the baseline or, without one, in the residual."""
    part = window.baseline if window.baseline.size else fit.residual
    mean = part.mean(axis=1, keepdims=True)
    constant = np.mean(mean**2)
    varying = energies(part - mean).sum() / part.size
    ratio = constant / max(varying, model.noise.measured, NO_NOISE * constant or 1)
    failed = ratio > MAX_OFFSET
    if not window.baseline.size:  # a sustained source leaves a constant error too
        error = MAX_MODEL_ERROR * fit.overlap.sum() / part.size
        failed &= not window.corrected and constant > error and part.shape[1] > 1
    return Finding.of(
        "offsets",
        ratio,
        failed,
        Advice.of(
            f"The channels have constant offsets, with {ratio:.0f} times the noise's "
            "power, which hide or displace sources.",
            "Use apply_baseline((None, 0)) before cropping, or a high-pass filter.",
            "Preprocess with a baseline, or a high-pass filter.",
        ),
    )


def _shape(model: Model, window: Window, fit: Fitted) -> Finding:
    """Compare an average's baseline with the covariance, where the brain is seen best.

    A covariance holds no head position, but one from another lacks the background
    there. Trials show the fit their own noise, and so does an estimated covariance.
    """
    noise = model.noise
    ratio = np.nan
    has_shape = noise.own is None and np.isfinite(noise.n_samples)
    is_needed = has_shape and window.sample.trials is None and window.baseline.size
    level = np.median(np.var(window.baseline, axis=1)) if is_needed else 0.0
    if level > NO_NOISE:
        head = model.head
        n = min(N_OF_THE_BRAIN, len(head.axes) // 3 + 1)
        axes = np.linalg.eigh(head.widespread)[1].T[-n:] @ head.axes
        of_the_brain = np.median(np.var(axes @ window.baseline, axis=1))
        ratio = of_the_brain / level / noise.inflation**2
    return Finding.of(
        "covariance shape",
        ratio,
        ratio > MAX_UNEVEN,
        f"The baseline has {ratio:.1f} times the brain's background that the noise "
        "covariance allows for, so sources can be missed or invented. The covariance "
        "may be from another head position, or an empty room. Compute it from this "
        "recording.",
    )


def _level(model: Model, window: Window, fit: Fitted) -> Finding:
    """Compare the noise with what the covariance and nave say."""
    residual = fit.residual
    where = "baseline" if window.times[0] < 0 else "residual"
    # Model error and missing sources have a few time courses. Noise has others too.
    rest = project_out(np.linalg.qr(fit.courses.T)[0].T, residual.T)
    rest = rest if len(rest) > len(residual) else rest.T
    lower = float(np.linalg.eigvalsh(rest.T @ rest)[:-N_MISSING].sum() / residual.size)
    upper = float(energies(residual).sum() / residual.size)
    if window.baseline.size:
        # The median ignores a few components that carry signal. Offsets have a check.
        lower = float(np.median(np.var(window.baseline, axis=1)))
        upper = max(upper, lower)
        where = "baseline"
    level = float(np.clip(1, lower, upper)) if model.noise.measured else np.nan
    failed = lower > NO_NOISE and abs(np.log(level)) > np.log(MAX_LEVEL_FACTOR)
    return Finding.of(
        "noise level",
        level,
        failed,
        _level_advice(model, window, f"the whitened {where} has variance {level:.2g}"),
    )


def _level_advice(model: Model, window: Window, symptom: str) -> str:
    """Name the causes of a wrong noise level that this kind of input can have."""
    if model.noise.own is not None:
        return (
            f"The noise that the data show does not hold in the window: {symptom}, not "
            "1. Look for an artefact or a drift, shorten the window, or give a noise "
            "covariance."
        )
    cause = (
        f"The noise covariance does not match the data: {symptom}, not 1. Likely "
        "causes are another filter or baseline correction,"
    )
    other = "or a covariance from another recording."
    if window.counts_trials:
        return f"{cause} {other}"
    return Advice.of(
        f"{cause} a wrong nave (it is",
        f"{window.nave:g}; EvokedArray and grand_average do not count trials), {other}",
        f"{window.nave:g}), {other}",
    )


def _chi_square(model: Model, fit: Fitted, level: Finding) -> Finding:
    rank, n_times = fit.residual.shape
    beyond = energies(fit.residual).sum() - MAX_MODEL_ERROR * fit.overlap.sum()
    ratio = max(beyond, 0) / (max(rank - len(fit.pos), 1) * n_times)
    ratio = ratio if model.noise.measured else np.nan
    # With few channels and samples, chance alone gives more.
    limit = MAX_CHI_SQUARE * (1 + np.sqrt(2 / rank))
    return Finding.of(
        "chi-square",
        ratio,
        ratio
        > limit
        * (1 if level.passed else max(level.value, 1)),  # one cause, one warning
        f"The residual's chi-square (χ²) is {ratio:.1f} times its degrees of freedom, "
        "beyond any model error. The sources do not explain the data, so positions "
        "and confidence intervals are less sure than they seem. Fit more sources or a "
        "shorter window, and check the noise covariance.",
    )


def _stand_in(model: Model, fit: Fitted) -> Finding:
    """Look for a source that explains less than one channel would in its place."""
    if not (len(fit.pos) and model.noise.measured):
        return Finding.of("stand-in", np.nan, False, "")
    # These lack what a rotating dipole explains off its peak's orientation.
    white = fit.fields.T @ fit.courses
    white += fit.residual
    ratios = channels_over_sources(white, fit.fields, model.noise.whitener)
    source, channel = np.unravel_index(ratios.argmax(), ratios.shape)
    return Finding.of(
        "stand-in",
        ratios.max(),
        ratios.max() > 1,
        Advice.of(
            f"Source {source + 1} may only stand in for a fault: channel "
            f"{model.channels.names[channel]} alone explains the data better than it "
            "does.",
            "Look at that channel, and add it to info['bads'] if it is dead or noisy.",
            "Look at that channel, and mark it bad if it is dead or noisy.",
        ),
    )


def check_opposed(overlap: Array, pos: Array) -> Finding:
    """Check that no fields cancel, given their inner products and their places."""
    near = np.linalg.norm(pos[:, None] - pos, axis=2) <= NEIGHBOURS
    pair = opposed(overlap, CANCELLING) or opposed(overlap * near)
    inflation = np.sqrt(np.trace(overlap) / overlap.sum()) if overlap.any() else np.nan
    return Finding.of(
        "opposed pair",
        inflation,
        pair,
        f"The fields of dipoles {', '.join(str(i + 1) for i in pair)} nearly cancel "
        "and their amplitudes are huge, so the fit is unreliable. Ask for fewer "
        "dipoles, or check the head model and the bad channels.",
    )


def check_moments(peaks: Array) -> Finding:
    """Check that a brain can make each source's largest moment (A·m)."""
    top = peaks.max(initial=0)
    which = np.flatnonzero(peaks > MAX_MOMENT) + 1
    return Finding.of(
        "moment",
        1e9 * top,
        len(which),
        f"Source {listing(list(map(str, which)))} has a moment of up to "
        f"{1e9 * top:,.0f} nAm, which no brain makes. It may fit an offset, an "
        "artefact or noise from deep in the head, or the data's scale may be wrong.",
    )
