"""From a fit to the `Sums` that the tolerant set reads. They are linear in a step from one θ.

The trusted ones come first, whitened under the spec's covariance, and the uncertain ones are made
orthogonal to them. Assumed moments are left out: they are too many to whiten, and unwhitened they
cost both width and coverage.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices
from pelcli.design.columns import EXCLUDED
from pelcli.design.terms import Use
from pelcli.errors import WithheldError
from pelcli.inference.fitted import Fitted
from pelcli.inference.instrument_sums import InstrumentSums, instrument_sums
from pelcli.inference.system_sums import linear_equations, sums_of_equations
from pelcli.linalg.matrix import Matrix
from pelcli.tolerance.sums import Constants, Sums

# Up to this many complete sets, their membership is a dense array.
_FEW_SETS = 30


def free_parameters(fitted: Fitted) -> Indices:
    """Return the parameters in which the sums are linear. A regression's controls follow those."""
    if not fitted.setup.design:
        return np.setdiff1d(fitted.active, fitted.model.side.parameters)
    if not (count := fitted.regression.system.n_endogenous):
        raise WithheldError("the model lists no endogenous regressor")
    return fitted.active[:count]


def origin(fitted: Fitted) -> Floats:
    """Return the θ from which steps are taken: PEL's, unless nothing holds it in place."""
    return fitted.point.theta if len(fitted.model.valid) else fitted.path.pilot.point.theta


def sums_of(fitted: Fitted) -> Sums:
    """Return the trusted and the uncertain moments' sums, linear in the `free_parameters`."""
    if fitted.setup.design:
        return regression_sums(fitted).as_sums()
    trusted = np.setdiff1d(fitted.trusted, fitted.model.side.moments)
    chosen = np.r_[trusted, fitted.model.uncertain]
    first, *others = linear_equations(fitted, chosen, free_parameters(fitted))
    if others or first.columns is None:
        return sums_of_equations(fitted, chosen, [first, *others])
    covariance = fitted.covariance.of_equation(first.number)
    return instrument_sums(fitted, covariance, chosen, first.columns, first.series).as_sums()


def regression_sums(fitted: Fitted) -> InstrumentSums:
    """Return sums that are linear in the coefficients of main interest, free of the others."""
    regression = fitted.regression
    design = regression.design
    system = regression.system
    slopes = origin(fitted)[free_parameters(fitted)]
    trusted = fitted.trusted[np.isin(design.uses[fitted.trusted], EXCLUDED)]
    chosen = np.r_[trusted, fitted.model.uncertain]
    # This takes the sums with X and with y to those with the residual and with X.
    to_residual = np.vstack([np.append(-slopes, 1), np.eye(len(slopes) + 1)[:-1]])
    if fitted.model.is_linear:
        columns = regression.partialled(chosen)
        series = to_residual @ system.columns
    else:
        columns, series = _free_of_controls(fitted, chosen)
    # θ is given rather than fitted, so only the controls have leverage.
    covariance = regression.covariance_after(system, system.columns[:0])
    found = instrument_sums(fitted, covariance, chosen, columns, series)
    reach = found.reach
    if with_herd := fitted.setup.with_herd:
        spreads = dict(zip(with_herd.instrument_names, with_herd.spread, strict=False))
        own = np.array([spreads.get(name, np.inf) for name in design.names_at(chosen)])
        reach = (
            fitted.model.n_obs / (own * design.spread[chosen]) * fitted.model.is_uncertain[chosen]
        )
    if fitted.model.is_linear:
        reach = reach / design.spread[design.where(Use.OUTCOME)]
    values = found.values + to_residual @ regression.direct_sums[chosen].T
    return replace(found, values=values, reach=reach, constants=_constants(fitted, chosen))


def _free_of_controls(fitted: Fitted, chosen: Indices) -> tuple[Matrix, Floats]:
    """Return instruments that the controls' coefficients do not move, and the residual.

    In its series, those coefficients follow the others so as to keep their own moments at zero.
    """
    system = fitted.regression.system
    weights = system.weights
    basis = system.control_basis
    expansion = linear_equations(fitted, fitted.trusted[:1], fitted.active)[0].series
    series, slopes = np.split(expansion, [1 + system.n_endogenous])
    try:
        inverse = np.linalg.inv((basis * weights) @ slopes.T)
    except np.linalg.LinAlgError:
        raise WithheldError("the controls' own moments do not identify them") from None
    series = series - (series * weights) @ basis.T @ inverse.T @ slopes
    columns = fitted.regression.design.values.take(chosen)
    return columns.lazily_plus(-columns.dot(slopes * weights) @ inverse, basis), series


def _constants(fitted: Fitted, chosen: Indices) -> Constants | None:
    """A shift of the residual moves a member's sum by its size, and its coefficient by one."""
    design = fitted.regression.design
    if not design.complete_sets:
        return None
    position = {name: at for at, name in enumerate(design.names_at(chosen))}
    slopes = np.zeros(len(chosen))
    membership = sparse.lil_array((len(chosen), len(design.complete_sets)))
    for number, each in enumerate(design.complete_sets):
        members = [position[name] for name in each.members]
        slopes[members] = 1.0 if fitted.setup.with_herd else each.sizes
        membership[members, number] = 1.0
    is_few = membership.shape[1] <= _FEW_SETS
    return Constants(
        membership.toarray() if is_few else membership.tocsr(), slopes / design.spread[chosen]
    )
