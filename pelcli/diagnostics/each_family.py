"""Is a whole family of moments valid, given the trusted ones?

Its members can each be too faintly invalid to reject, and together ruin an estimate.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import chdtrc

from pelcli.arrays import Floats, Indices, Mask, Record
from pelcli.diagnostics.each_moment import ValidityTests, validity_tests
from pelcli.errors import WithheldError, counted
from pelcli.estimators.methods import SELECTING
from pelcli.inference.covariance import Covariance
from pelcli.inference.distributions import chi_square_test, holm
from pelcli.inference.equations import moment_scores
from pelcli.inference.fitted import Fitted
from pelcli.inference.gmm import distance, efficient_loadings, independent_moments
from pelcli.linalg.dense import blocks
from pelcli.notes import Note, doubt, withheld

SIZE = 0.05
FAMILY_COLUMNS = ["family", "size", "statistic", "df", "p_value", "rejected", "test"]
# A covariance is inverted only up to this many moments for each observation. A panel's few trusted
# ones are often too weak to judge by, so its assumed ones are worth a more conservative test.
_INVERTED = 1 / 3
_INVERTED_IN_PANEL = 0.85
# The sum of squares needs a matrix of observations by observations.
_MOST_OBSERVATIONS = 5000
_MOST_SUGGESTED = 1000


def screen_families(fitted: Fitted) -> tuple[list[Record], Mask]:
    """Test each declared family. Return the records, and the moments of those that fail."""
    records = []
    released = np.zeros(fitted.model.n_moments, dtype=bool)
    for family in fitted.setup.families:
        record: Record = dict.fromkeys(FAMILY_COLUMNS, np.nan)
        try:
            record |= family_test(fitted, family.members)
        except WithheldError as reason:
            record["test"] = f"withheld: {reason}"
        rejected = bool(record["p_value"] < SIZE)
        released[family.members] = rejected
        records.append(
            record | {"family": family.name, "size": len(family.members), "rejected": rejected}
        )
    return records, released


def family_test(fitted: Fitted, members: Indices) -> Record:
    """Take the difference in J if the covariance can be inverted, and otherwise a rougher test.

    Assumed moments join the trusted ones if there is room for them.
    """
    if not len(members):
        raise WithheldError("none of its members is left in the model")
    if len(fitted.trusted) < len(fitted.active):
        raise WithheldError("it needs trusted moments")
    n_obs = fitted.model.n_obs
    share = _INVERTED_IN_PANEL if fitted.setup.panel else _INVERTED
    room = share * min(n_obs, fitted.covariance.most_degrees)
    bases = [fitted.trusted]
    if len(fitted.assumed):
        bases.insert(0, np.union1d(fitted.trusted, fitted.assumed))
    for base in bases:
        if len(base) + len(members) <= room:
            with suppress(np.linalg.LinAlgError):
                return _difference_in_j(fitted, base, members)
    if fitted.sampling.dependence or n_obs > _MOST_OBSERVATIONS:
        return _largest_ratio(validity_tests(fitted), members)
    return _sum_of_squares(fitted, members)


def _difference_in_j(fitted: Fitted, base: Indices, members: Indices) -> Record:
    """Take both Js at one θ, so that it is not negative (Eichenbaum, Hansen and Singleton 1988)."""
    both = independent_moments(fitted, np.append(base, members))
    if (df := len(both) - len(base)) <= 0:
        raise np.linalg.LinAlgError
    rise = distance(fitted, fitted.first_step, both).hansen_j
    if len(base) > len(fitted.active):
        rise -= distance(fitted, fitted.first_step, base).hansen_j
    return chi_square_test(max(rise, 0.0), df) | {"test": "difference in J"}


def _largest_ratio(tests: ValidityTests, members: Indices) -> Record:
    """Test the most extreme member, with Bonferroni's bound. This holds under any dependence."""
    p_values = tests.p_values[members]
    worst = members[np.nanargmin(p_values)]
    return {
        "statistic": abs(tests.estimates[worst] / tests.std_errors[worst]),
        "df": tests.degrees[worst],
        "p_value": min(float(np.nanmin(p_values)) * len(members), 1.0),
        "test": "largest t-ratio",
    }


def _sum_of_squares(fitted: Fitted, members: Indices) -> Record:
    """Test the sum of the members' squared t-ratios, which inverts no covariance.

    Let S (size, n) be the standardized moments, J_l their derivatives in θ_l, and L (p, n) each
    observation's effect on θ. Less its own terms, the sum behaves like ε'Aε for random signs ε:

        A = K - L'B - B'L + L'HL,

    where K = S'S, B_l = 1'J_l'S and H_lm = 1'J_l'J_m 1, each without the terms that pair an
    observation with itself (as in Chen and Qin 2010). A χ² matches its first three moments.
    """
    model = fitted.model
    values = model.at(fitted.first_step)
    loadings = efficient_loadings(fitted, values, fitted.trusted, fitted.active)
    effects = np.array([values.combine(row) for row in loadings]) / model.n_obs
    own = moment_scores(values.by_row, members)
    widening = fitted.covariance.variances(own) / Covariance.plain(fitted.sampling).variances(own)

    form = np.zeros((model.n_obs, model.n_obs))
    cross = np.zeros_like(effects)
    square = np.zeros((len(effects), len(effects)))
    total = 0.0
    for part, scores, slopes in _standardized_blocks(fitted, members):
        totals = slopes.sum(axis=2)
        flat = slopes.reshape(len(effects), -1)
        cross += totals @ scores - np.einsum("lji,ji->li", slopes, scores)
        square += totals @ totals.T - flat @ flat.T
        form += scores.T @ scores
        total += float(scores.sum(axis=1) ** 2 @ (1 / widening[part]))
    np.fill_diagonal(form, 0.0)
    half = effects.T @ (square @ effects / 2 - cross)
    form += half + half.T
    mean = len(members) + form.trace()
    np.fill_diagonal(form, 0.0)
    second = float(np.vdot(form, form))
    third = max(float(np.vdot(form @ form, form)), 0.0)

    df = second**3 / max(third**2, second**3 / len(members), 1e-300)
    statistic = max(df + (total - mean) * np.sqrt(df / max(second, 1e-300)), 0.0)
    p_value = float(chdtrc(df, statistic))
    return {"statistic": statistic, "df": df, "p_value": p_value, "test": "sum of squares"}


def _standardized_blocks(
    fitted: Fitted, members: Indices
) -> Iterator[tuple[slice, Floats, Floats]]:
    """Yield S (b, n) and, by differences, J (p, b, n), for b members at a time."""
    model = fitted.model
    theta = fitted.first_step
    active = fitted.active
    steps = 1e-6 * fitted.scale.parameters[active]
    steps *= np.where(theta[active] + steps < model.parameters.upper[active], 1, -1)
    values = model.at(theta)
    moved = [model.at(each) for each in theta + np.eye(len(theta))[active] * steps[:, None]]
    for part in blocks(len(members), model.n_obs * len(active), at_least=256):
        scores = values.block(members[part])
        size = np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-150)
        changes = np.array([each.block(members[part]) - scores for each in moved])
        yield part, scores / size, changes / (size * steps[:, None, None])


def withheld_notes(records: Sequence[Mapping[str, Any]]) -> list[Note]:
    return [
        withheld(f"The test of the family '{record['family']}' is {record['test']}.").about(
            *SELECTING
        )
        for record in records
        if np.isnan(record["p_value"])
    ]


def suggested_families(fitted: Fitted, validity: ValidityTests) -> list[Note]:
    """Point out a pattern or an interaction whose kept moments together fail the test."""
    groups = [family for family in fitted.setup.families if not family.declared]
    # A few members that are plainly invalid say nothing against the rest.
    plainly_invalid = holm(validity.p_values) < SIZE
    notes = []
    for family in groups:
        members = family.members[~plainly_invalid[family.members]]
        n_kept = int(fitted.kept[members].sum())
        too_large = min(len(members), fitted.model.n_obs) > _MOST_SUGGESTED
        if 2 * n_kept <= len(family.members) or too_large:
            continue
        # Most groups' t-ratios are too small for the test to be worth its time.
        squares = (validity.estimates[members] / validity.std_errors[members]) ** 2
        if squares.mean() < 1 + np.sqrt(2 / len(members)):
            continue
        with suppress(WithheldError):
            if (p_value := family_test(fitted, members)["p_value"]) < SIZE / len(groups):
                notes.append(
                    doubt(
                        f"PEL kept {n_kept:,} of the {counted(len(family.members), 'moment')} "
                        f"from '{family.name}', but together they fail their test (p = "
                        f"{p_value:.2g}). If they stand or fall together, declare them a family: "
                        "{family: NAME, members: [...]}.",
                        "Moments that were kept fail their test as a group.",
                        SELECTING,
                    )
                )
    return notes
