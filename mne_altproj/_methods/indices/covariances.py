"""The data's covariance, in the frame that activity indices and filters work in."""

from dataclasses import replace

import mne
import numpy as np

from ..._numerics.common.arrays import Array, chunks
from ..._numerics.solver.task import Reference, Sample
from ..._prepare.checks import check_number, check_type, listing
from ..._prepare.findings import Finding
from ..._prepare.model import Model
from ..._prepare.noise.as_data import LOST
from ..._prepare.noise.covariance import projected_covariance
from ..._prepare.window import Window
from ..power.numerics.excess import excess_of, window_of
from ..power.numerics.gaussian import power_ratios
from .numerics.activity import Frame

# The loading, in units of the noise; benchmarks/rrmai_cortex.py compares others.
REG = 30.0
# A covariance with this many samples for each dimension has full rank by itself.
AMPLE = 20
# The range of the number of patterns in which a decrease of power is sought, and the
# independent samples that each takes.
MIN_PATTERNS = 8
MAX_PATTERNS = 32
SAMPLES_EACH = 4
# A decrease is clear below this ratio, if its log is beyond so many interquartile
# ranges of all patterns'. Gaussian noise reaches 1.2, and blinks can pass 2.
CLEARLY_LESS = 0.7
BEYOND_SCATTER = 2.0


def listed(data_cov: mne.Covariance | None) -> list[mne.Covariance]:
    """Check the data's covariance, and return it as the preparation takes it."""
    if data_cov is None:
        return []
    check_type(data_cov, mne.Covariance, "data_cov")
    if data_cov["diag"]:
        raise ValueError(
            "data_cov is diagonal, so it holds no field pattern. Compute it from the "
            "epochs with mne.compute_covariance."
        )
    return [data_cov]


def frame_of(model: Model, data: mne.Covariance | Window, reg: float) -> Frame:
    """Return the frame of the noise and of a covariance or an evoked's samples."""
    reg = check_number(reg, "reg")
    if isinstance(data, Window):
        white = data.nave / data.white.shape[1] * (data.white @ data.white.T)
    else:
        white = _whitened(model, data)
    return Frame.of(white, reg)


def sample_of(model: Model, data: mne.Covariance | Window) -> Sample:
    """Return an evoked's samples, or samples that have a covariance."""
    if isinstance(data, Window):
        return data.sample
    variances, axes = np.linalg.eigh(_white(model, data))
    white = axes * np.sqrt(model.rank * variances.clip(0))
    return Sample(white, model.noise.background(1.0, white))


def response_in(model: Model, data: mne.Covariance | Window) -> Sample:
    """Return what the solver fits: an evoked's samples, or a covariance's excess."""
    if isinstance(data, Window):
        return data.sample
    noise = model.noise
    n_noise = noise.n_samples if noise.measured else None
    white = _white(model, data)
    n_samples = max(data["nfree"], 1)
    excess = excess_of(white, n_samples, noise.band, n_noise)
    if excess is not None:
        return excess
    # So short a covariance is as a window of data, and is tested as one.
    window = window_of(white, 1 + noise.band * n_samples)
    reference = Reference(window[:, :0], 1.0) if noise.measured else None
    return Sample(window, noise.background(1.0, window), reference=reference)


def _white(model: Model, cov: mne.Covariance) -> Array:
    whitener = model.noise.whitener
    return whitener @ projected_covariance(cov, model.channels, "data_cov") @ whitener.T


def _whitened(model: Model, cov: mne.Covariance) -> Array:
    channels = model.channels
    good = set(cov["names"]) - set(cov["bads"])
    missing = [name for name in channels.names if name not in good]
    if missing:
        raise ValueError(
            f"data_cov lacks the operator's channels {listing(missing)}, or marks them "
            "bad. Pass the forward and noise_cov in place of the operator."
        )
    white = _white(model, cov)
    variances = np.linalg.eigvalsh(white)
    if not variances[-1] > 0 or variances[0] < -LOST * variances[-1]:
        raise ValueError(
            "data_cov is zero or has negative variances. Compute it with "
            "mne.compute_covariance."
        )
    return white


def check_data_cov(model: Model, cov: mne.Covariance | None) -> list[Finding]:
    """Check that the data's covariance, if there is one, has all that the noise has."""
    if cov is None:
        return []
    variances = np.linalg.eigvalsh(_white(model, cov))
    rank = int(np.sum(variances > LOST * min(1, variances[-1])))
    advice = (
        f"data_cov has rank {rank} and noise_cov {model.rank}, although it has "
        "samples enough. Apply the same Maxwell filter, ICA and interpolation to "
        "the data of both, or sources may be misplaced."
    )
    failed = rank < model.rank and cov["nfree"] > AMPLE * model.rank
    finding = Finding.of("data covariance rank", rank, failed, advice)
    return [finding] if failed else [finding, _check_decrease(model, cov)]


def _check_decrease(model: Model, cov: mne.Covariance) -> Finding:
    """Look for a pattern in which the data have clearly less power than the noise."""
    noise = model.noise
    least = np.nan
    failed = False
    n_samples = min(cov["nfree"] * noise.band, noise.n_samples)
    # Regularization fills in the finer patterns of a noise covariance.
    n_patterns = int(min(model.rank / 2, n_samples / SAMPLES_EACH, MAX_PATTERNS))
    if noise.measured and n_patterns >= MIN_PATTERNS:
        deviations = np.sqrt(noise.variances)
        data = _white(model, cov) * np.outer(deviations, deviations)
        fields = model.fields_all_over()
        ratios = power_ratios(data, np.diag(noise.variances), fields, n_patterns)
        lower, upper = np.quantile(np.log(ratios), [0.25, 0.75])
        least = ratios[0]
        failed = least < min(CLEARLY_LESS, np.exp(-BEYOND_SCATTER * (upper - lower)))
    return Finding.of(
        "power decrease",
        10 * np.log10(least),
        failed,
        f"In some pattern, data_cov has only {least:.0%} of the power of noise_cov. An "
        "activity index finds only sources that add power, so it misses this decrease "
        "and may place others wrongly. Use apply_ap_power, which fits both. If no "
        "rhythm falls here, noise_cov has an artefact, or another filter or scale.",
    )


def fields_in(frame: Frame, model: Model) -> Array:
    """Return every location's fields in a frame, shape (n, k, rank)."""
    lead_field = replace(
        model.lead_field, whitener=frame.transform @ model.lead_field.whitener
    )
    n, k, rank = model.candidates.shape
    fields = np.empty((n, k, rank))
    with np.errstate(invalid="ignore"):  # a field that is not finite is left out later
        for part in chunks(n, k * rank):
            if k == lead_field.shape[1]:
                fields[part] = lead_field.blocks(part)
            else:  # the faintest direction is that of the whitened fields
                flat = model.candidates.blocks(part).reshape(-1, rank)
                fields[part] = (flat @ frame.transform.T).reshape(-1, k, rank)
    return fields
