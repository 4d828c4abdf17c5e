"""Turn off each mechanism that was chosen by simulation: python benchmarks/mechanisms.py [DRAWS].

Every draw of the applied suite is fitted once, so the comparisons are paired. A design is shown if
a mechanism changes its coverage by over a point, or its median width or number of intervals by 5%.
"""

import sys
from contextlib import suppress
from unittest import mock

import numpy as np
import yaml
from joblib import Parallel, delayed

from pelcli.errors import FitError, WithheldError
from pelcli.estimators.ppel import ppel
from pelcli.estimators.refit import refit
from pelcli.inference.fitted import Fitted
from pelcli.pipeline import fit, open_job, prepare
from pelcli.spec.designs import APPLIED_DESIGNS
from pelcli.spec.study import StudySpec
from pelcli.studies.one_draw import draw_data
from pelcli.threads import single_blas_thread

# Each constant's method, and the value that turns its mechanism off.
OFF = {
    "inference.leverage._TOWARDS_CORRELATED": ("ppel", 0),
    "inference.gmm._DEGREES_A_MOMENT": ("ppel", 0),
    "inference.gmm._MOST_NOISE": ("ppel", 0),
    "estimators.ppel._FEWEST_DEGREES": ("ppel", 0),
    "estimators.refit._LEAST_STRENGTH": ("refit", -np.inf),
    "estimators.refit._MOST_WIDTH": ("refit", np.inf),
}
MORE = ["feedback_panel", "{kind: several_valid, n: 400}"]


def outcome(fitted: Fitted, method: str, truth: float) -> tuple[float, float]:
    """Return whether the first parameter's interval covers, and its width; NaN if it has none."""
    found = None
    with suppress(WithheldError):
        if method == "ppel":
            found = ppel(fitted, targets={fitted.setup.focus[0]: 0})
        elif fitted.spec.model.kind == "linear_iv":
            found = refit(fitted)
    if not found or not (margin := found.margins(0.95)[0]) > 0:
        return np.nan, np.nan
    return abs(found.values[0] - truth) <= margin, 2 * margin


def one_draw(kind: str, number: int) -> list[list[tuple[float, float]]]:
    study = StudySpec.model_validate({"design": yaml.safe_load(kind), "seed": 1})
    drawn = draw_data(study, 0, number)
    job = open_job(drawn.spec, drawn.data)
    with single_blas_thread():
        try:
            fitted = fit(job.spec, prepare(job))
        except FitError:
            return [[(0.0, np.nan)] * 2] * len(OFF)
        truth = drawn.truth[fitted.setup.focus[0]]
        default = {method: outcome(fitted, method, truth) for method in ("ppel", "refit")}
        pairs = []
        for constant, (method, value) in OFF.items():
            with mock.patch(f"pelcli.{constant}", value):
                pairs.append([default[method], outcome(fitted, method, truth)])
    return pairs


if __name__ == "__main__":
    draws = int(sys.argv[1]) if sys.argv[1:] else 400
    for kind in sys.argv[2:] or [*APPLIED_DESIGNS, *MORE]:
        found = np.array(Parallel(-1)(delayed(one_draw)(kind, each) for each in range(draws)))
        for constant, outcomes in zip(OFF, found.swapaxes(0, 1), strict=True):
            given = np.isfinite(outcomes[:, :, 0]).sum(axis=0)
            if not given.any():
                continue
            coverage, width = np.ma.masked_invalid(outcomes).transpose(2, 0, 1)
            coverage = coverage.mean(axis=0).filled(0.95)
            width = np.ma.median(width, axis=0).filled(np.nan)
            if (
                np.ptp(given) > 0.05 * draws
                or np.ptp(coverage) > 0.01
                or np.ptp(width) > 0.05 * width[0]
            ):
                print(
                    f"{constant} in {kind}, on and off:",
                    coverage.round(3),
                    width.round(3),
                    given,
                    flush=True,
                )
