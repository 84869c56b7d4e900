"""Time the default calls beside rap_music, a vectorized RAP-MUSIC and the floor."""

from ..common import Report
from . import many, single

TABLES = (
    single.scorecard,
    single.large_grid,
    single.recorded,
    single.stages,
    single.other_calls,
    many.many_fits,
    many.workers,
    many.refinement,
    single.scaling,
)


def main() -> None:
    """Run the benchmark."""
    report = Report("speed", __doc__, trials=20, kind_trials=3)
    for table in TABLES:
        table(report)
    report.close()


if __name__ == "__main__":
    main()
