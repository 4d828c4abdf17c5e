"""The Python interface."""

from pelcli.pipeline import DataSource, open_job, run
from pelcli.results.result import Result
from pelcli.spec.loader import SpecSource
from pelcli.threads import KEEPING_WARNING_FILTERS


def estimate(spec: SpecSource, data: DataSource = None) -> Result:
    """Select moments, estimate the model and give intervals.

    `spec` is the path of a YAML file, or a mapping of the same form. `data` is a DataFrame or
    a path, and takes the place of the spec's own. No file is written: see `Result.save`.
    """
    with KEEPING_WARNING_FILTERS:
        return run(open_job(spec, data), intervals=True)


def select(spec: SpecSource, data: DataSource = None) -> Result:
    """Select moments and test each, as `estimate` does, without the parameters' intervals."""
    with KEEPING_WARNING_FILTERS:
        return run(open_job(spec, data), intervals=False)
