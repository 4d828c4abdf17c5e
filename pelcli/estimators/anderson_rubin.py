"""Anderson-Rubin confidence sets, which hold however weak the valid instruments are."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pelcli.arrays import Floats
from pelcli.confidence_set import WHOLE_LINE, ConfidenceSet
from pelcli.errors import WithheldError
from pelcli.inference.distributions import critical_value
from pelcli.inference.fitted import Fitted
from pelcli.inference.regression import ReducedForm
from pelcli.inference.score_test import accepted, mixed_block, pencil
from pelcli.linalg.dense import checked_inverse


def classical_sets(fitted: Fitted) -> dict[str, Any]:
    if fitted.sampling.dependence or not fitted.sampling.is_plain:
        raise WithheldError("it does not allow for clusters, weights or serial correlation")
    return set_record(fitted, _classical_set)


def robust_sets(fitted: Fitted) -> dict[str, Any]:
    if fitted.regression.is_classical:
        raise WithheldError("the spec asks for classical variances")
    return set_record(fitted, _robust_set)


def set_record(
    fitted: Fitted,
    find: Callable[[ReducedForm, int, float], ConfidenceSet],
) -> dict[str, Any]:
    """Return the set that `find` gives for each regressor and level, in the user's units."""
    form = fitted.regression.reduced_form
    sets = []
    for position in range(form.n_endogenous):
        name = fitted.model.parameters.names[position]
        unit = fitted.model.units.parameters.factor[position]
        for level in fitted.spec.inference.levels:
            found = find(form, position, level).scaled(unit)
            sets.append({"parameter": name, "level": level} | found.record())
    return {"sets": sets}


def _classical_set(form: ReducedForm, position: int, level: float) -> ConfidenceSet:
    """Invert the homoskedastic test for one coefficient, minimized over any others.

    The critical value is that of χ² on k - m + 1 degrees of freedom (Guggenberger, Kleibergen,
    Mavroeidis and Chen).
    """
    critical = critical_value(level, len(form.slopes) - form.n_endogenous + 1)
    room = critical * form.residual_products / form.residual_df - form.slopes.T @ form.slopes
    if form.n_endogenous == 1:
        return accepted(room.reshape(2, 1, 2, 1))
    own = np.array([position, -1])
    others = np.delete(np.arange(form.n_endogenous), position)
    nuisance = room[np.ix_(others, others)]
    if (np.linalg.eigvalsh(nuisance) >= 0).any():
        return WHOLE_LINE
    cross = room[np.ix_(others, own)]
    most_room = room[np.ix_(own, own)] - cross.T @ np.linalg.solve(nuisance, cross)
    return accepted(most_room.reshape(2, 1, 2, 1))


def _robust_set(form: ReducedForm, position: int, level: float) -> ConfidenceSet:
    """Invert the Wald test that y - xβ does not load on the instruments."""
    critical = critical_value(level, len(form.slopes), form.degrees)
    if form.n_endogenous > 1:
        return _range_of_joint_set(form, position, critical)
    return accepted(pencil(form.slopes.T, form.joint_covariance, critical))


def _range_of_joint_set(form: ReducedForm, position: int, critical: float) -> ConfidenceSet:
    """Return the range of one coefficient over the joint set, as in Dufour and Taamouti (2005).

    That is conservative, and holds however weak the instruments are for the others. The joint
    set is unbounded when the test accepts some mix of the regressors alone.
    """
    from scipy.optimize import minimize

    def precision(mix: Floats) -> Floats:
        return checked_inverse(mixed_block(form.joint_covariance, mix, mix))

    def statistic(coefficients: Floats, of_outcome: float = -1.0) -> tuple[float, Floats]:
        """Return it with its gradient."""
        mix = np.append(coefficients, of_outcome)
        slopes = form.slopes @ mix
        solved = precision(mix) @ slopes
        bend = np.einsum("i,aibj,j->ab", solved, form.joint_covariance, solved) @ mix
        return float(slopes @ solved), 2 * (solved @ form.slopes - bend)[:-1]

    def lowest(start: Floats, of_outcome: float) -> Any:
        return minimize(statistic, start, (of_outcome,), "BFGS", True, options={"gtol": 1e-4})

    first_stage = form.slopes[:, :-1]
    directions = np.linalg.svd(first_stage, full_matrices=False)[2]
    if min(lowest(each, 0.0).fun for each in directions) <= critical:
        return WHOLE_LINE
    best = lowest(np.linalg.lstsq(first_stage, form.slopes[:, -1])[0], -1.0)
    if best.fun > critical:
        return ConfidenceSet([])

    # Along these axes the set is close to a unit ball.
    information = first_stage.T @ precision(np.append(best.x, -1)) @ first_stage
    axes = np.linalg.cholesky(critical * np.linalg.inv(information))
    inside = {
        "type": "ineq",
        "fun": lambda at: 1 - statistic(best.x + axes @ at)[0] / critical,
        "jac": lambda at: -statistic(best.x + axes @ at)[1] @ axes / critical,
    }

    def furthest(way: Floats) -> float:
        found = minimize(
            lambda at: (-way @ at, -way), way / 2, (), "SLSQP", True, constraints=inside, tol=1e-10
        )
        # SLSQP can stall at the end and call that a failure, so check the optimality conditions.
        value, gradient = statistic(best.x + axes @ found.x)
        normal = gradient @ axes / np.linalg.norm(gradient @ axes)
        if not (abs(value / critical - 1) < 1e-6 and normal @ way > 1 - 1e-6):
            raise WithheldError("the search for its ends did not converge")
        return float((best.x + axes @ found.x)[position])

    upwards = axes[position] / np.linalg.norm(axes[position])
    return ConfidenceSet([(furthest(-upwards), furthest(upwards))])
