"""Does it matter what "invalid" means, and does the herd cast doubt on the trusted moments?"""

from typing import Any

import numpy as np

from pelcli.design.variance import Variance
from pelcli.estimators.estimates import WithheldError, chi_square_test
from pelcli.estimators.estimation import Estimation
from pelcli.linalg.dense import solve_semidefinite
from pelcli.linalg.linear_system import LinearSystem
from pelcli.linalg.matrix import DenseMatrix

SIZE = 0.005
# All of a herd this small beside the rows are controlled for, and otherwise the rejected ones.
_SMALL_SHARE, _SMALL_COUNT = 0.1, 200
_NEARLY_ALL, _FEWEST = 0.8, 4


def direct_effects_check(estimation: Estimation) -> dict[str, Any]:
    """Test whether 2SLS moves when uncertain instruments become controls.

    It does when they have direct effects and are correlated with the valid ones. With effective
    instruments a and residuals e for each of the two, the difference has the scores a₁e₁ - a₂e₂.
    """
    model, design, system = estimation.model, estimation.setup.design, estimation.system
    if not (
        design and system and model.is_linear and system.n_endogenous and len(system.instruments)
    ):
        raise WithheldError("it needs a linear model with a valid instrument")
    if estimation.setup.with_herd:
        raise WithheldError("the spec already allows for direct effects")
    sampling, rejected = design.sampling, np.flatnonzero(estimation.point.auxiliary)
    room = sampling.n_rows - design.n_absorbed - len(system.control_basis)
    if not len(rejected):
        raise WithheldError("no instrument was rejected")
    controlled = (
        model.uncertain
        if len(model.uncertain) <= min(_SMALL_SHARE * room, _SMALL_COUNT)
        else rejected
    )
    if 2 * len(controlled) > room:
        raise WithheldError("the rejected instruments are too many to control for")

    herd, weights, count = (
        system.partialled(design.values, controlled),
        sampling.by_row,
        system.n_endogenous,
    )
    both = np.vstack([system.columns, system.fitted_basis])
    both -= herd.combine(
        solve_semidefinite(herd.gram(herd.every, np.sqrt(weights)), herd.dot(both * weights)).T
    )
    if (both[count + 1 :] ** 2 @ weights).min() < 1e-8:
        raise WithheldError("the uncertain instruments explain the valid ones")
    other = LinearSystem.of(both[: count + 1], both[:0], DenseMatrix(both[count + 1 :]), weights)
    (before, residual), (after, other_residual) = system.two_stage(), other.two_stage()
    scores = (
        system.effective_instruments()[:count] * residual
        - other.effective_instruments() * other_residual
    )
    difference, unit = before[:count] - after, model.units.parameters.factor[:count]
    covariance = (
        Variance.plain(sampling).covariance(scores, None)
        * sampling.n_rows
        / (room - len(controlled))
    )
    degrees = float(estimation.variance.degrees(system.fitted_basis).min())
    statistic = float(difference @ solve_semidefinite(covariance, difference))
    return chi_square_test(statistic, count, max(degrees, 1.0)) | {
        "parameters": model.parameters.names[:count],
        "confounded": before[:count] * unit,
        "direct": after * unit,
        "n_controlled": len(controlled),
    }


def meaning_warnings(estimation: Estimation, check: dict[str, Any]) -> list[str]:
    warnings, model = [], estimation.model
    if check.get("p_value", 1) < SIZE:
        moves = zip(check["parameters"], check["confounded"], check["direct"], strict=True)
        shown = "; ".join(
            f"{name} from {before:.4g} to {after:.4g}" for name, before, after in moves
        )
        warnings.append(
            f'What "invalid" means matters here. Controlling for {check["n_controlled"]:,} of the '
            f"uncertain instruments moves 2SLS for {shown}. If they may act on the outcome "
            f"directly, the valid ones inherit that, and every estimate here is biased: set "
            "instruments.violation: direct."
        )
    single = (
        model.uncertain
        if model.released is None
        else model.uncertain[~model.released[model.uncertain]]
    )
    n_rejected = np.count_nonzero(estimation.point.auxiliary[single])
    if len(model.valid) and n_rejected >= max(_NEARLY_ALL * len(single), _FEWEST):
        warnings.append(
            f"Nearly every uncertain moment was rejected ({n_rejected:,} of {len(single):,}). They "
            "are judged against the valid ones, so it may be those that are invalid."
        )
    return warnings
