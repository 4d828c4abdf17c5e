"""How strong are the trusted moments?"""

from typing import Any

import numpy as np

from pelcli.arrays import Floats
from pelcli.errors import name_list
from pelcli.estimators.methods import NEEDING_TRUSTED, WEAK_F
from pelcli.inference.covariance import Covariance
from pelcli.inference.gmm import Distance, efficient_loadings
from pelcli.inference.moments import ReducedMoments
from pelcli.inference.panel import PanelMoments
from pelcli.inference.regression import ReducedForm, RegressionMoments
from pelcli.inference.scores import Scores
from pelcli.linalg.dense import checked_inverse
from pelcli.linalg.matrix import DenseMatrix
from pelcli.notes import Note, doubt

Record = dict[str, Any]
# What is reported for a slope that is the same in every observation.
_EXACT_F = 1e6
_WEAK_MOMENTS = f"The trusted moments are weak (F < {WEAK_F:g})."


def first_stage(moments: RegressionMoments) -> Record:
    form = moments.reduced_form
    names = moments.model.parameters.names[: form.n_endogenous]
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
    return [
        doubt(
            f"The trusted instruments are weak for {row['parameter']} (effective F = "
            f"{row['effective_f']:.1f}, below {WEAK_F:g}). Everything rests on them, so the "
            f"selection and every Wald interval may mislead. {advice}",
            f"The trusted instruments are weak (F < {WEAK_F:g}).",
            NEEDING_TRUSTED,
        )
        for row in record.get("regressors", [])
        if row["effective_f"] < WEAK_F
    ]


def panel_strength(moments: PanelMoments) -> Record:
    slopes = moments.slopes[:, moments.trusted]
    rows = [
        {"parameter": name, "conditional_f": _conditional_f(moments, slopes, at)}
        for at, name in enumerate(moments.model.parameters.names)
        if name in moments.focus
    ]
    return {"strengths": rows}


def _conditional_f(moments: PanelMoments, slopes: Floats, position: int) -> float:
    """Test that the trusted moments cannot tell one regressor from the others.

    That is Hansen's J for that regressor on the rest, over its degrees of freedom: the robust
    form of Sanderson and Windmeijer's (2016) conditional F.
    """
    others = np.delete(slopes, position, axis=0)
    jacobian = others.sum(axis=2).T
    weighted = jacobian.T @ checked_inverse(moments.pattern[np.ix_(*[moments.trusted] * 2)])
    first_step = np.linalg.solve(weighted @ jacobian, weighted @ slopes[position].sum(axis=1))
    left = slopes[position] - np.tensordot(first_step, others, 1)
    sums = left.sum(axis=1)
    covariance = Covariance.counted(moments.sampling, n_parameters=1)
    precision = checked_inverse(covariance.matrix(Scores.of(DenseMatrix(left), None, sums)))
    return Distance.of(sums, jacobian, precision).hansen_j / (len(sums) - len(others))


def panel_doubts(record: Record) -> list[Note]:
    if not (weak := _weak(record)):
        return []
    return [
        doubt(
            f"The trusted moments are weak for {weak}; below {WEAK_F:g}, PPEL's interval may "
            "mislead, and the families' tests may miss a violation. Persistent series make poor "
            "instruments.",
            _WEAK_MOMENTS,
            NEEDING_TRUSTED,
        )
    ]


def slope_strength(moments: ReducedMoments) -> Record:
    """Measure how well the trusted moments' slope in each parameter is known.

    Take the combination of them that estimates one parameter, and move that parameter with the
    others following. The mean slope is then 1, and F is 1 over its variance. In linear IV this
    would be about the first stage's F.
    """
    model = moments.model
    values = moments.values
    loadings = efficient_loadings(moments, moments.point.theta, moments.trusted, moments.active)
    influences = np.array([values.combine(row) for row in loadings])
    rows = []
    for at, index in enumerate(moments.active):
        if (name := model.parameters.names[index]) in moments.focus:
            following = influences @ influences[at] / (influences[at] @ influences[at])
            slopes = following @ values.row_gradients(loadings[at], moments.active)
            variance = max(slopes.var() / model.n_obs, 1 / _EXACT_F)
            rows.append({"parameter": name, "conditional_f": 1 / variance})
    return {"strengths": rows}


def slope_doubts(record: Record) -> list[Note]:
    if not (weak := _weak(record)):
        return []
    return [
        doubt(
            f"The trusted moments are weak for {weak}; below {WEAK_F:g}, their slope is too noisy "
            "for a standard error, and intervals may be too short. If they are smoothed, as for "
            "a quantile, too few rows lie within the bandwidth: widen it.",
            _WEAK_MOMENTS,
            NEEDING_TRUSTED,
        )
    ]


def _weak(record: Record) -> str:
    return name_list(
        f"{row['parameter']} (F = {row['conditional_f']:.1f})"
        for row in record["strengths"]
        if row["conditional_f"] < WEAK_F
    )
