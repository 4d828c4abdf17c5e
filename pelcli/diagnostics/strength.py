"""How strong are the trusted moments?"""

from collections.abc import Sequence

import numpy as np

from pelcli.arrays import Floats, Indices, Record
from pelcli.design.sample import Sampling
from pelcli.errors import WithheldError, name_list
from pelcli.estimators.methods import NEEDING_TRUSTED, WEAK_F
from pelcli.inference.covariance import Covariance, Scores
from pelcli.inference.distributions import Distance
from pelcli.inference.equations import Whitened, combined_scores, covariance_by_equation, whitened
from pelcli.inference.fitted import Fitted
from pelcli.inference.regression import MOST_NUMBERS, ReducedForm
from pelcli.linalg.dense import checked_inverse, largest
from pelcli.linalg.matrix import DenseMatrix
from pelcli.models.dynamic_panel import DynamicPanel
from pelcli.models.protocol import EquationValues, NonFiniteMomentsError
from pelcli.notes import Note, doubt

# What is reported for a slope that is the same in every observation.
_EXACT_F = 1e6
# The step of a difference, in the parameters' standard units.
_STEP = 1e-6
# A row's slope has faded away below this share of the mean slope.
_FLAT = 0.05


def first_stage(fitted: Fitted) -> Record:
    form = fitted.regression.reduced_form
    names = fitted.model.parameters.names[: form.n_endogenous]
    rows = [{"parameter": name} | _of_regressor(form, at) for at, name in enumerate(names)]
    return {"regressors": rows}


def _of_regressor(form: ReducedForm, position: int) -> Record:
    """Measure one endogenous regressor's first stage, under the spec's kind of variance.

    With several, it is the part that the others' fitted values leave (Sanderson and Windmeijer).
    For slopes π (k) with covariance V, `f` is π'V⁻¹π/k. `effective_f` is π'π/tr V, from Montiel
    Olea and Pflueger; with one instrument the two are equal.
    """
    others = np.delete(np.arange(form.n_endogenous), position)
    mix = np.zeros(form.n_endogenous + 1)
    mix[position] = 1.0
    if len(others):
        mix[others] = -np.linalg.lstsq(form.slopes[:, others], form.slopes[:, position])[0]
    slopes = form.slopes @ mix
    covariance = form.covariance_of(mix)
    df = len(slopes) - len(others)
    explained = float(slopes @ slopes)
    return {
        "f": float(slopes @ checked_inverse(covariance) @ slopes) / df,
        "effective_f": explained / covariance.trace() * len(slopes) / df,
        "df": df,
        "partial_r2": explained / (explained + mix @ form.residual_products @ mix),
    }


def first_stage_doubts(record: Record, set_label: str) -> list[Note]:
    advice = f"Report the {set_label} set." if set_label else "Look for a stronger one."
    rows = [row for row in record.get("regressors", []) if row["effective_f"] < WEAK_F]
    weak = name_list(f"{row['parameter']} (effective F = {row['effective_f']:.1f})" for row in rows)
    text = (
        f"The trusted instruments are weak for {weak}. Below {WEAK_F:g}, tests and Wald "
        f"intervals may mislead. {advice}"
    )
    brief = f"The trusted instruments are weak (F < {WEAK_F:g})."
    return [doubt(text, brief, NEEDING_TRUSTED)] if rows else []


def panel_strength(fitted: Fitted) -> Record:
    assert fitted.setup.panel and isinstance(fitted.model, DynamicPanel)
    slopes = fitted.model.slopes[:, fitted.trusted]
    weight = checked_inverse(fitted.setup.panel.pattern[np.ix_(fitted.trusted, fitted.trusted)])
    rows = [
        {"parameter": name, "conditional_f": _conditional_f(fitted, slopes, weight, at)}
        for at, name in enumerate(fitted.model.parameters.names)
        if name in fitted.setup.focus
    ]
    return {"strengths": rows}


def _conditional_f(fitted: Fitted, slopes: Floats, weight: Floats, position: int) -> float:
    """Test that the trusted moments cannot tell one regressor from the others.

    That is Hansen's J for that regressor on the rest, over its degrees of freedom: the robust
    form of Sanderson and Windmeijer's (2016) conditional F.
    """
    others = np.delete(slopes, position, axis=0)
    jacobian = others.sum(axis=2).T
    weighted = jacobian.T @ weight
    first_step = np.linalg.solve(weighted @ jacobian, weighted @ slopes[position].sum(axis=1))
    left = slopes[position] - np.tensordot(first_step, others, 1)
    sums = left.sum(axis=1)
    covariance = Covariance.counted(fitted.sampling, n_parameters=1)
    precision = checked_inverse(covariance.matrix(Scores.of(DenseMatrix(left), None, sums)))
    return Distance.of(sums, jacobian, precision).hansen_j / (len(sums) - len(others))


def slope_strength(fitted: Fitted) -> Record:
    """Measure how well the trusted moments' slope in each parameter is known, for each moment.

    Whiten the k moments within their equations. Let δ be their slope in one parameter, while the
    other p - 1 follow so as to leave least of it (Sanderson and Windmeijer 2016). It has k - p + 1
    free directions, in which its covariance is V. F is δ'δ / tr V. For a linear equation, that is
    the first stage's effective F.
    """
    if len(fitted.trusted) < len(fitted.active):
        raise WithheldError("the trusted moments cannot identify all the active parameters")
    rows = fitted.values.by_row
    equations = list(whitened(rows, fitted.trusted, fitted.sampling))
    loadings = np.vstack([each.loadings for each in equations])
    slopes = loadings @ fitted.jacobian[:, fitted.active] * fitted.model.n_obs
    lengths = np.linalg.norm(slopes, axis=0).clip(1e-300)
    basis, triangle = np.linalg.qr(slopes / lengths, mode="complete")
    fitting, surplus = np.split(basis, [len(lengths)], axis=1)
    # Row l of this inverse takes from the fitted directions the one that parameter l has to itself.
    inverse = np.linalg.inv(triangle[: len(lengths)])
    covariance = _first_stage_covariance(fitted, equations)
    records = []
    for at, index in enumerate(fitted.active):
        if (name := fitted.model.parameters.names[index]) in fitted.setup.focus:
            own = inverse[at] / np.linalg.norm(inverse[at])
            # Along this step in θ, δ has a length of one.
            derivatives = _derivatives(fitted, fitted.whole(inverse @ own / lengths))
            noise = _unexplained(derivatives, equations, fitted.sampling)
            scores = combined_scores(noise, np.c_[fitting @ own, surplus].T @ loadings)
            variance = covariance.matrix(scores).diagonal() @ scores.units**2
            is_smoothed = _is_smoothed(derivatives, fitted.trusted)
            strength = 1 / max(variance, 1 / _EXACT_F)
            records.append({"parameter": name, "conditional_f": strength, "smoothed": is_smoothed})
    return {"strengths": records}


def _first_stage_covariance(fitted: Fitted, equations: Sequence[Whitened]) -> Covariance:
    """Return the covariance with the leverage of all the trusted instruments, if affordable."""
    sampling = fitted.sampling
    bases = {each.equation: each.instruments for each in equations if each.instruments is not None}
    if not fitted.covariance.is_corrected or any(b.size > MOST_NUMBERS for b in bases.values()):
        return fitted.covariance
    whole = Covariance.counted(sampling, n_parameters=1)
    return covariance_by_equation(whole, fitted.values.by_row.equations, bases)


def _derivatives(fitted: Fitted, direction: Floats) -> list[EquationValues]:
    """Return the equations with their derivatives along a direction in place of their residuals.

    Of the moments that have no residual, only the trusted ones are kept.
    """
    theta = fitted.point.theta
    bounds = fitted.model.parameters
    step = _STEP / largest(direction / fitted.scale.parameters)
    ahead = theta + step * direction
    if ((ahead < bounds.lower) | (ahead > bounds.upper)).any():
        step = -step
    try:
        moved = fitted.model.at(np.clip(theta + step * direction, bounds.lower, bounds.upper))
    except NonFiniteMomentsError:
        raise WithheldError("the moments are not defined all round the estimate") from None
    found = []
    for here, there in zip(fitted.values.by_row.equations, moved.by_row.equations, strict=True):
        if here.residual is not None and there.residual is not None:
            found.append(here._replace(residual=(there.residual - here.residual) / step))
            continue
        own = here.among(fitted.trusted)[1]
        slopes = (there.columns.block(own) - here.columns.block(own)) / step
        found.append(EquationValues(here.moments[own], DenseMatrix(slopes), None))
    return found


def _unexplained(
    derivatives: Sequence[EquationValues], equations: Sequence[Whitened], sampling: Sampling
) -> list[EquationValues]:
    """Return what the trusted instruments leave of the derivatives; with none, what a mean does."""
    found = list(derivatives)
    for number, _, _, instruments in equations:
        own = found[number]
        if instruments is None or own.residual is None:
            slopes = own.columns.block(own.columns.every)
            means = slopes @ sampling.row_shares
            found[number] = own._replace(columns=DenseMatrix(slopes - means[:, None]))
        else:
            explained = instruments @ (own.residual * sampling.by_row) @ instruments
            found[number] = own._replace(residual=own.residual - explained)
    return found


def _is_smoothed(derivatives: Sequence[EquationValues], trusted: Indices) -> bool:
    """Say whether some trusted equation's slope fades away in most rows, as a smoothed sign's does.

    A slope that is exactly zero in some rows and large in the rest is only a dummy's.
    """
    for each in derivatives:
        if not len(each.among(trusted)[0]):
            continue
        slopes = each.columns.block(each.columns.every) if each.residual is None else each.residual
        sizes = np.abs(np.atleast_2d(slopes))
        is_flat = sizes < _FLAT * sizes.mean(axis=1, keepdims=True)
        is_fading = (is_flat & (sizes > 0)).any(axis=1)
        if ((is_flat.mean(axis=1) > 0.5) & is_fading).any():
            return True
    return False


def _weakness_doubts(record: Record, consequence: str) -> list[Note]:
    weak = name_list(
        f"{row['parameter']} (F = {row['conditional_f']:.1f})" for row in _weak_rows(record)
    )
    text = f"The trusted moments are weak for {weak}; below {WEAK_F:g}, {consequence}"
    brief = f"The trusted moments are weak (F < {WEAK_F:g})."
    return [doubt(text, brief, NEEDING_TRUSTED)] if weak else []


def _weak_rows(record: Record) -> list[Record]:
    return [row for row in record["strengths"] if row["conditional_f"] < WEAK_F]


def panel_doubts(record: Record) -> list[Note]:
    return _weakness_doubts(
        record,
        "PPEL's interval may mislead, and the families' tests may miss a violation. Persistent "
        "series make poor instruments.",
    )


def slope_doubts(record: Record) -> list[Note]:
    consequence = "their slope is too noisy for a standard error, and intervals may be too short."
    if any(row["smoothed"] for row in _weak_rows(record)):
        consequence += " Few rows have any slope, as in a smoothed quantile: widen the bandwidth."
    return _weakness_doubts(record, consequence)
