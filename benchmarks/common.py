"""Heads, measurement and reporting for the benchmarks."""

import argparse
import io
import os
import platform
import subprocess
import sys
import tarfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

import mne
import numpy as np
from joblib import Parallel, delayed
from scipy.stats import binomtest
from tqdm.auto import tqdm

from mne_altproj import APOperator, datasets, make_ap_operator
from mne_altproj._files import atomic_write
from mne_altproj.datasets._cache import cached_forward
from mne_altproj.simulation import move_head

RESULTS = Path(__file__).parents[1] / "doc" / "results"
# The audvis subject's auditory cortices (m, head frame): MEGIN's Xfit on the right,
# and mne.fit_dipole on the left sensors.
AUDITORY = np.array([[51.6, 15.7, 70.3], [-62, 3, 58]]) / 1e3
TILT = {"rotation": (0, 2, 0)}


def quiet() -> None:
    """Silence MNE, and the warnings that hard trials rightly give."""
    mne.set_log_level("error")
    warnings.simplefilter("ignore")


def unpack(commit: str, folder: Path) -> None:
    """Write the package of a commit into a folder."""
    command = ["git", "archive", f"{commit}:mne_altproj"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


@cache
def template(sensors: str = "neuromag", resolution: str = "full") -> tuple[Any, Any]:
    """Return a template head, and its forward with fixed orientation."""
    head = datasets.load_template(sensors, resolution)
    return head, mne.convert_forward_solution(head.forward, force_fixed=True)


@cache
def operator(
    orientation: str, sensors: str = "neuromag", resolution: str = "full"
) -> APOperator:
    """Return a template head's operator, for white noise."""
    head, fixed = template(sensors, resolution)
    forward = fixed if orientation == "fixed" else head.forward
    return make_ap_operator(head.info, forward, mne.make_ad_hoc_cov(head.info))


@lru_cache(1)
def moved_forward(
    sensors: str = "neuromag", resolution: str = "full", **move: tuple[float, ...]
) -> mne.Forward:
    """Return the fixed forward of a template head after ``move_head``."""
    head, fixed = template(sensors, resolution)
    if not move:
        return fixed

    def make() -> mne.Forward:
        info = move_head(head.info, **move)
        return mne.make_forward_solution(info, head.trans, fixed["src"], head.bem)

    name = "-".join(f"{key}{value}" for key, value in sorted(move.items()))
    free = cached_forward(f"benchmarks/{sensors}-{resolution}-{name}", make)
    return mne.convert_forward_solution(free, force_fixed=True, copy=False)


def seconds(function: Callable[[], Any], repeats: int = 1) -> float:
    """Return the median time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def peak_bytes(function: Callable[[], Any]) -> int:
    """Return the most memory that a call holds at once, beyond its inputs."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def mean_se(values: Any, digits: int = 1, scale: float = 1.0) -> str:
    """Format a mean with its standard error."""
    values = scale * np.asarray(values, float).ravel()
    error = values.std(ddof=1) / np.sqrt(len(values))
    return f"{values.mean():.{digits}f} ± {error:.{digits}f}"


def rate(outcomes: Any) -> str:
    """Format a percentage with its 95% confidence interval (Wilson)."""
    outcomes = np.ravel(outcomes)
    if not outcomes.size:
        return "n/a"
    test = binomtest(int(outcomes.sum()), len(outcomes))
    low, high = test.proportion_ci(method="wilson")
    return f"{100 * test.statistic:.0f} ({100 * low:.0f} to {100 * high:.0f})"


def run_trials(trial: Callable[..., Any], n: int, *args: Any, first: int = 0) -> Any:
    """Run ``trial(seed, *args)`` for n seeds on all cores, and stack the results."""
    # Workers import the trial by name, so that its module's caches last.
    name = sys.modules[trial.__module__].__spec__.name, trial.__name__
    calls = (delayed(_quietly)(*name, seed, *args) for seed in range(first, first + n))
    results = Parallel(-1, return_as="generator")(calls)
    return np.array(list(tqdm(results, total=n, leave=False, disable=None)))


def _quietly(module: str, trial: str, *args: Any) -> Any:
    quiet()
    return getattr(import_module(module), trial)(*args)


class Report:
    """Print tables; with ``--save``, make them the documentation's too."""

    def __init__(
        self, name: str, description: str | None, more: Any = None, **counts: int
    ) -> None:
        parser = argparse.ArgumentParser(
            f"python -m benchmarks.{name}", None, description
        )
        parser.add_argument("--save", action="store_true", help="update doc/results")
        for flag, options in (more or {}).items():
            parser.add_argument(flag, **options)
        for key, default in counts.items():
            flag = f"--{key.replace('_', '-')}"
            parser.add_argument(flag, type=int, default=default, help="%(default)s")
        self.name = name
        self.options = parser.parse_args()
        self._parts = []
        self._flags = "".join(
            f" --{key.replace('_', '-')} {getattr(self.options, key)}"
            for key, default in counts.items()
            if getattr(self.options, key) != default
        )
        quiet()

    def text(self, text: str) -> None:
        """Add a paragraph."""
        print(text, end="\n\n", flush=True)
        self._parts.append(text)

    def table(self, title: str, head: Sequence[str], rows: Sequence[Any]) -> None:
        """Add a table in reStructuredText."""
        cells = [[str(cell) for cell in row] for row in [head, *rows]]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        rule = ["=" * width for width in widths]
        lines = [
            "   " + "  ".join(map(str.ljust, row, widths)).rstrip()
            for row in [rule, cells[0], rule, *cells[1:], rule]
        ]
        self.text("\n".join([f".. table:: {title}", "", *lines]))

    def figure(self, fig: Any, name: str, description: str) -> None:
        """Add a figure. Without ``--save`` it goes to the folder ``build``."""
        folder = RESULTS if self.options.save else RESULTS.parents[1] / "build"
        folder.mkdir(exist_ok=True)
        with atomic_write(folder / f"{name}.png", overwrite=True) as path:
            fig.savefig(path, dpi=110)
        self.text(f".. image:: /results/{name}.png\n   :alt: {description}")

    def close(self) -> None:
        """Say how the figures were made, and save them if asked."""
        self.text(
            f"From ``python -m benchmarks.{self.name}{self._flags}`` on "
            f"{os.cpu_count()} cores of {_processor()}, with MNE {mne.__version__} and "
            f"NumPy {np.__version__}."
        )
        if self.options.save:
            RESULTS.mkdir(exist_ok=True)
            with atomic_write(
                RESULTS / f"{self.name.split('.')[-1]}.rst", overwrite=True
            ) as path:
                path.write_text("\n\n".join(self._parts) + "\n", encoding="utf-8")


def _processor() -> str:
    details = Path("/proc/cpuinfo")
    for line in details.read_text().splitlines() if details.exists() else []:
        if line.startswith("model name"):
            return line.split(":")[1].strip()
    return platform.processor() or platform.machine()
