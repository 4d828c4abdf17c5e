"""Is a whole family of moments valid, given the trusted ones?

Its members can each be too faintly invalid to reject, and together ruin an estimate.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import chdtrc

from pelcli.arrays import Floats, Indices, Mask
from pelcli.design.variance import Variance
from pelcli.diagnostics.each_moment import ValidityTests, holm, validity_tests
from pelcli.diagnostics.overidentification import first_step, split_distance
from pelcli.errors import counted
from pelcli.estimators.efficient import efficient_loadings
from pelcli.estimators.estimates import WithheldError, chi_square_test, t_p_values
from pelcli.estimators.estimation import Estimation
from pelcli.linalg.dense import blocks
from pelcli.models.protocol import Role

Record = dict[str, Any]
SIZE = 0.05
FAMILY_COLUMNS = ["family", "size", "statistic", "df", "p_value", "rejected", "test"]
# A covariance matrix is inverted only up to this many moments for each observation. A panel's few
# valid moments are often too weak to judge by, so its assumed ones are worth a more timid test.
_SHARE, _PANEL_SHARE = 1 / 3, 0.85
# The sum of squares needs a matrix of observations by observations.
_MOST_OBSERVATIONS = 5000
_MOST_SUGGESTED = 1000


def screen_families(estimation: Estimation) -> tuple[list[Record], Mask]:
    """Test each declared family. Return the records, and the moments of those that fail."""
    records, released = [], np.zeros(estimation.model.n_moments, dtype=bool)
    for family in estimation.setup.families:
        try:
            test = family_test(estimation, family.members)
        except WithheldError as reason:
            test = {
                "statistic": np.nan,
                "df": np.nan,
                "p_value": np.nan,
                "test": f"withheld: {reason}",
            }
        released[family.members] = rejected = test["p_value"] < SIZE
        record = {
            "family": family.name,
            "size": len(family.members),
            "rejected": bool(rejected),
        } | test
        records.append({column: record[column] for column in FAMILY_COLUMNS})
    return records, released


def family_test(estimation: Estimation, members: Indices) -> Record:
    """Take the difference in Hansen's J that the family makes, if its covariance can be inverted.

    Both Js use the covariance at the trusted moments' estimate, so the difference is never
    negative (Eichenbaum, Hansen and Singleton 1988). Assumed moments join the trusted if they fit.
    """
    model, trusted = estimation.model, estimation.trusted
    if not len(members):
        raise WithheldError("none of its members is left in the model")
    if len(trusted) < len(estimation.kept):
        raise WithheldError("it needs trusted moments")
    theta = first_step(estimation)
    share = _PANEL_SHARE if estimation.setup.panel else _SHARE
    room = share * min(model.n_obs, estimation.variance.most_degrees) - len(members)
    assumed = np.setdiff1d(np.flatnonzero(model.roles == Role.ASSUMED), estimation.scale.own_moment)
    for base in (np.union1d(trusted, assumed), trusted)[not len(assumed) :]:
        if len(base) <= room:
            with suppress(np.linalg.LinAlgError):
                with_family = split_distance(estimation, theta, np.union1d(base, members))[0]
                without = (
                    split_distance(estimation, theta, base)[0]
                    if len(base) > len(estimation.kept)
                    else 0.0
                )
                return chi_square_test(max(with_family - without, 0.0), len(members)) | {
                    "test": "difference in J"
                }
    if estimation.setup.sampling.dependence or model.n_obs > _MOST_OBSERVATIONS:
        return _largest_ratio(validity_tests(estimation), members)
    return _sum_of_squares(estimation, theta, members)


def _largest_ratio(tests: ValidityTests, members: Indices) -> Record:
    """Test the most extreme member, with Bonferroni's bound. This holds under any dependence."""
    p_values = t_p_values(tests.estimates, tests.std_errors, tests.degrees)[members]
    worst = members[np.nanargmin(p_values)]
    return {
        "statistic": abs(tests.estimates[worst] / tests.std_errors[worst]),
        "df": tests.degrees[worst],
        "p_value": min(float(np.nanmin(p_values)) * len(members), 1.0),
        "test": "largest t-ratio",
    }


def _sum_of_squares(estimation: Estimation, theta: Floats, members: Indices) -> Record:
    """Test the sum of the members' squared t-ratios, which inverts no covariance.

    Let S (size, n) be the standardized moments, J_l their derivatives in θ_l, and L (p, n) each
    observation's effect on θ. Less its own terms, the sum behaves like ε'Aε for random signs ε:

        A = K - L'B - B'L + L'HL,

    where K = S'S, B_l = 1'J_l'S and H_lm = 1'J_l'J_m 1, each without the terms that pair an
    observation with itself (as in Chen and Qin 2010). A χ² matches its first three moments.
    """
    model, kept = estimation.model, estimation.kept
    values = model.at(theta)
    loadings = efficient_loadings(model, values, estimation.trusted, kept) / model.n_obs
    influence = np.array([values.combine(row) for row in loadings])
    rows = values.by_row
    own = rows.columns.take(members), rows.residual, np.zeros(len(members))
    widening = estimation.variance.of_sums(*own) / Variance.plain(
        estimation.setup.sampling
    ).of_sums(*own)

    steps = 1e-6 * estimation.scale.parameters[kept]
    steps *= np.where(theta[kept] + steps < model.parameters.upper[kept], 1, -1)
    moved = [
        model.at(theta + step * (np.arange(len(theta)) == at))
        for at, step in zip(kept, steps, strict=True)
    ]
    form, cross, square = (
        np.zeros((model.n_obs, model.n_obs)),
        np.zeros_like(influence),
        np.zeros((len(kept), len(kept))),
    )
    total = 0.0
    for part in blocks(len(members), model.n_obs * len(kept), at_least=256):
        scores = values.block(members[part])
        size = np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-150)
        slopes = np.array(
            [
                (each.block(members[part]) - scores) / (size * step)
                for each, step in zip(moved, steps, strict=True)
            ]
        )
        scores /= size
        totals, flat = slopes.sum(axis=2), slopes.reshape(len(kept), -1)
        cross += totals @ scores - np.einsum("lji,ji->li", slopes, scores)
        square += totals @ totals.T - flat @ flat.T
        form += scores.T @ scores
        total += float(scores.sum(axis=1) ** 2 @ (1 / widening[part]))
    np.fill_diagonal(form, 0.0)
    half = influence.T @ (square @ influence / 2 - cross)
    form += half + half.T
    mean = len(members) + form.trace()
    np.fill_diagonal(form, 0.0)
    second, third = float(np.vdot(form, form)), float(np.vdot(form @ form, form))

    df = second**3 / max(max(third, 0.0) ** 2, second**3 / len(members), 1e-300)
    statistic = max(df + (total - mean) * np.sqrt(df / max(second, 1e-300)), 0.0)
    return {
        "statistic": statistic,
        "df": df,
        "p_value": float(chdtrc(df, statistic)),
        "test": "sum of squares",
    }


def family_notes(estimation: Estimation, validity: ValidityTests | None) -> list[str]:
    """Report the declared families' tests, or point out a group of kept moments that fails one."""
    notes = []
    for record in estimation.families:
        if record["test"].startswith("withheld"):
            notes.append(f"The test of the family '{record['family']}' is {record['test']}.")
    groups = [family for family in estimation.setup.families if not family.declared]
    if not (groups and validity):
        return notes
    # A few members that are plainly invalid say nothing against the rest.
    plain = holm(t_p_values(validity.estimates, validity.std_errors, validity.degrees)) < SIZE
    for family in groups:
        members = family.members[~plain[family.members]]
        n_kept = int((estimation.point.auxiliary[members] == 0).sum())
        if (
            2 * n_kept <= len(family.members)
            or min(len(members), estimation.model.n_obs) > _MOST_SUGGESTED
        ):
            continue
        # Most groups' t-ratios are too small for the test to be worth its time.
        squares = (validity.estimates[members] / validity.std_errors[members]) ** 2
        if squares.mean() < 1 + np.sqrt(2 / len(members)):
            continue
        with suppress(WithheldError):
            if (p_value := family_test(estimation, members)["p_value"]) < SIZE / len(groups):
                notes.append(
                    f"PEL kept {n_kept:,} of the {counted(len(family.members), 'moment')} from "
                    f"'{family.name}', but together they fail their test (p = {p_value:.2g}). If "
                    f"they "
                    "stand or fall together, declare them a family: {family: NAME, members: [...]}."
                )
    return notes
