"""Which variants the tolerant set uses.

The default s is a fifth of the variants. Where most are idle, that is enough to excuse every strong
one. So by default the set uses the strong ones alone, if they hold most of the information.
"""

import numpy as np

from pelcli.arrays import Floats, Mask
from pelcli.errors import DataError, counted
from pelcli.estimators.methods import WEAK_F
from pelcli.spec.schema import Inference
from pelcli.summary.estimators import plain_median, ratio_median
from pelcli.tolerance.sums import Sums


def in_set(sums: Sums, settings: Inference) -> Mask:
    """Mark the variants that the set uses, under `inference.min_strength`. Trusted ones stay."""
    every = np.ones(len(sums.forms), dtype=bool)
    is_auto = settings.min_strength in (None, "auto")
    if settings.min_strength == 0 or (is_auto and settings.max_invalid is not None):
        return every
    least = WEAK_F if is_auto else float(settings.min_strength or 0)
    strengths = strengths_at(sums, _pilot(sums))
    chosen = (strengths > least) | ~sums.is_uncertain
    n_exposures = len(sums.values) - 1
    is_enough = chosen[sums.n_trusted :].any() and _rank(sums, chosen) == n_exposures
    if is_auto:
        holds_most = (strengths - 1)[chosen].sum() > (strengths - 1).sum() / 2
        return chosen if is_enough and holds_most else every
    if not is_enough:
        raise DataError(
            f"this leaves {counted(int(chosen.sum()), 'variant')}, too few for a tolerant set. The "
            f"strongest has an F of {strengths.max():.3g}. Lower it.",
            ("inference", "min_strength"),
        )
    return chosen


def strengths_at(sums: Sums, theta: Floats) -> Floats:
    """Return each variant's F = d²/Var d at θ, for the exposure for which that is largest.

    d is its effect on the exposure, less the part that its direct effect y - θx predicts. The
    effect itself shares noise with y - θx, so choosing by it would bias the set, and d does not.
    """
    point = np.r_[1, -theta]
    products = sums.forms @ point
    variances = products @ point
    slopes = products[:, 1:].T / variances
    strengths = sums.values[1:] - slopes * (point @ sums.values)
    noises = np.einsum("jaa->aj", sums.forms)[1:] - slopes**2 * variances
    return (strengths**2 / noises.clip(1e-300)).max(axis=0)


def _pilot(sums: Sums) -> Floats:
    """Return the weighted median of the variants whose own F passes 10, or else of all."""
    n_exposures = len(sums.values) - 1
    own = sums.values[1:] ** 2 / np.einsum("jaa->aj", sums.forms)[1:]
    chosen = own.max(axis=0) > WEAK_F
    if _rank(sums, chosen) < n_exposures:
        chosen = own.max(axis=0) > 0
    if n_exposures > 1:
        return plain_median(sums.values[:, chosen])
    return ratio_median(sums.values[:, chosen], sums.forms[chosen])


def _rank(sums: Sums, chosen: Mask) -> int:
    """Count the exposures that some variants can tell apart."""
    effects = sums.values[1:, chosen] / np.sqrt(sums.forms[chosen, 0, 0])
    return int(np.linalg.matrix_rank(effects, 1e-8)) if chosen.any() else 0
