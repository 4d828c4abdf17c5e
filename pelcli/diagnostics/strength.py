"""How strong are the trusted moments?"""

from functools import partial

import numpy as np

from pelcli.arrays import Floats, Record
from pelcli.errors import name_list
from pelcli.estimators.methods import NEEDING_TRUSTED, WEAK_F
from pelcli.inference.covariance import Covariance, Scores
from pelcli.inference.distributions import Distance
from pelcli.inference.fitted import Fitted
from pelcli.inference.gmm import efficient_loadings
from pelcli.inference.regression import ReducedForm
from pelcli.linalg.dense import checked_inverse
from pelcli.linalg.matrix import DenseMatrix
from pelcli.models.dynamic_panel import DynamicPanel
from pelcli.notes import Note, doubt

# What is reported for a slope that is the same in every observation.
_EXACT_F = 1e6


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
    """Measure how well the trusted moments' slope in each parameter is known.

    Take the combination of them that estimates one parameter, and move that parameter with the
    others following. The mean slope is then 1, and F is 1 over its variance under the spec's
    sampling. In linear IV this would be about the first stage's F.
    """
    model = fitted.model
    values = fitted.values
    loadings = efficient_loadings(fitted, values, fitted.trusted, fitted.active)
    influences = np.array([values.combine(row) for row in loadings])
    weights = fitted.sampling.by_row
    covariance = Covariance.plain(fitted.sampling)
    if fitted.covariance.is_corrected:
        covariance = Covariance.counted(fitted.sampling, n_parameters=1)
    rows = []
    for at, index in enumerate(fitted.active):
        if (name := model.parameters.names[index]) in fitted.setup.focus:
            following = influences @ influences[at] / (influences[at] @ influences[at])
            slopes = following[None] @ values.by_row.row_gradients(loadings[at], fitted.active)
            scores = Scores.of(DenseMatrix(slopes), None, centre=slopes @ weights)
            variance = max(covariance.variances(scores).item() / model.n_obs**2, 1 / _EXACT_F)
            rows.append({"parameter": name, "conditional_f": 1 / variance})
    return {"strengths": rows}


def weakness_doubts(consequence: str, record: Record) -> list[Note]:
    weak = name_list(
        f"{row['parameter']} (F = {row['conditional_f']:.1f})"
        for row in record["strengths"]
        if row["conditional_f"] < WEAK_F
    )
    text = f"The trusted moments are weak for {weak}; below {WEAK_F:g}, {consequence}"
    brief = f"The trusted moments are weak (F < {WEAK_F:g})."
    return [doubt(text, brief, NEEDING_TRUSTED)] if weak else []


panel_doubts = partial(
    weakness_doubts,
    "PPEL's interval may mislead, and the families' tests may miss a violation. Persistent series "
    "make poor instruments.",
)
slope_doubts = partial(
    weakness_doubts,
    "their slope is too noisy for a standard error, and intervals may be too short. If they are "
    "smoothed, as for a quantile, widen the bandwidth.",
)
