"""Is the normal approximation behind the intervals sound for this sample?

Two things break it that no variance fully mends: errors with a long tail that few rows sample, and
series that move too slowly for their length.
"""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from pelcli.arrays import Floats, Record
from pelcli.errors import name_list
from pelcli.estimators.methods import NEEDING_TRUSTED, SHOWING_TOLERANT
from pelcli.inference.covariance import Covariance, Scores, squared_skewness
from pelcli.inference.fitted import Fitted
from pelcli.inference.gmm import efficient_loadings
from pelcli.notes import Note, doubt

# With fewer rows than this for each unit of squared skewness, a 95% interval can cover under 0.925.
_FEWEST_ROWS = 10
# Past this factor, the kernel misses over an eighth of the variance, which is too much to guess.
_MOST_WIDENING = 8 / 7
# A bias of 0.5 standard errors costs three points of coverage, and a sample shows about half of it.
_MOST_DRIFT = 0.25


def approximation(fitted: Fitted) -> Record:
    """Describe the trusted moments' score for each parameter of main interest."""
    values = fitted.at(fitted.first_step)
    loadings = efficient_loadings(fitted, values, fitted.trusted, fitted.active)
    names = np.array(fitted.model.parameters.names)[fitted.active]
    is_focus = np.isin(names, fitted.setup.focus)
    if not is_focus.any():
        return {"scores": []}
    scores = fitted.errors(values, loadings[is_focus])
    covariance = fitted.covariance
    count = len(scores.columns)
    columns: Record = {"parameter": names[is_focus].tolist()}
    if values.by_row.residual is not None:
        columns["skewness"], columns["n_carrying"] = _skewness_and_rows(covariance, scores)
    else:
        columns["skewness"], columns["n_carrying"] = _of_several_equations(covariance, scores)
    if fitted.sampling.is_serial:
        columns["persistence"] = _persistence(covariance, scores)
        columns["widening"] = covariance.kernel_widening(columns["persistence"])
    return {"scores": [{key: each[at] for key, each in columns.items()} for at in range(count)]}


def _skewness_and_rows(covariance: Covariance, scores: Scores) -> Floats:
    """Return one residual's skewness, and the rows that carry each of its m scores, as (2, m)."""
    carrying = covariance.carrying_rows(scores.columns)
    skewness = squared_skewness(covariance.where_present(scores.series)) ** 0.5
    return np.array([np.full(len(carrying), skewness), carrying])


def _of_several_equations(covariance: Covariance, scores: Scores) -> Floats:
    """Return the same for the part that is most skewed for its rows, or for the terms as a whole.

    A part with a share v of the variance gives the sum v^1.5 of its own skewness.
    """
    whole = [squared_skewness(each[None]) ** 0.5 for each in scores.instruments]
    candidates = [np.array([whole, np.full(len(whole), covariance.sampling.n_rows)])]
    if scores.parts:
        # The parts speak for the rows of their own equations.
        shares = _shares(covariance, scores)
        candidates[0][0] *= (1 - shares.sum(axis=0)).clip(0) ** 1.5
        for part, share in zip(scores.parts, shares, strict=True):
            skewness, rows = _skewness_and_rows(covariance.equations[part.equation], part.scores)
            candidates.append(np.array([skewness * share**1.5, rows.clip(1)]))
    found = np.array(candidates)
    worst = (found[:, 0] ** 2 / found[:, 1]).argmax(axis=0)
    return found[worst, :, np.arange(len(worst))].T


def _shares(covariance: Covariance, scores: Scores) -> Floats:
    """Return each part's share of the plain variance, as (parts, m)."""
    plain = covariance.uncorrected
    parts = np.array([plain.variances(each.scores) for each in scores.parts])
    return parts / np.maximum(plain.variances(scores), parts.sum(axis=0)).clip(1e-300)


def _persistence(covariance: Covariance, scores: Scores) -> Floats:
    """Return each score's persistence. In a system, its parts count by their shares."""
    found = covariance.persistence(scores)
    if not scores.parts:
        return found
    parts = [covariance.equations[at].persistence(each) for at, _, each in scores.parts]
    return found + (_shares(covariance, scores) * (parts - found)).sum(axis=0)


def approximation_doubts(record: Record) -> Iterator[Note]:
    rows = record["scores"]
    if skewed := [row for row in rows if row["n_carrying"] < _FEWEST_ROWS * row["skewness"] ** 2]:
        worst = min(skewed, key=lambda row: row["n_carrying"] / row["skewness"] ** 2)
        text = (
            f"The errors are very skewed (skewness {worst['skewness']:.1f}) for the "
            f"{worst['n_carrying']:,.0f} or so rows that carry {_names(skewed)}. A few large "
            "errors decide the estimate, so intervals and tests are rough, and may be too short."
        )
        yield doubt(
            text, "The errors are very skewed, so intervals may be too short.", NEEDING_TRUSTED
        )
    if slow := [row for row in rows if row.get("widening", 1) > _MOST_WIDENING]:
        worst = max(slow, key=lambda row: row["widening"])
        text = (
            f"The series move too slowly for a HAC variance: the score for {_names(slow)} is "
            f"persistent (autocorrelation {worst['persistence']:.2f}), so the intervals may be "
            "too short. Difference the series, or add lags of them as controls."
        )
        yield doubt(text, "The series are persistent, so intervals may be too short.")


def drift_doubts(fitted: Fitted, parameters: Sequence[str]) -> list[Note]:
    """Speak up if many skewed equations bias the tolerant score of some parameters the same way.

    A sum with the third cumulant κ and the strength d adds about -dκ to the score.
    """
    model = fitted.model
    cumulants = fitted.steadying.cumulants[model.uncertain]
    if not (parameters and cumulants.any()):
        return []
    chosen = np.r_[model.uncertain, fitted.trusted]
    positions = [model.parameters.names.index(name) for name in parameters]
    strengths = fitted.jacobian[np.ix_(chosen, positions)] / fitted.scale.moments[chosen, None]
    biases = np.abs(cumulants @ strengths[: len(cumulants)]) / np.linalg.norm(strengths, axis=0)
    text = (
        "The uncertain moments are skewed the same way, and have no common scale to pool. That "
        f"biases the tolerant set for {name_list(compress(parameters, biases > _MOST_DRIFT))}, by "
        f"{biases.max():.1f} standard errors or more. Report PPEL's interval."
    )
    brief = "Skewed moments bias the tolerant set."
    return [doubt(text, brief, SHOWING_TOLERANT)] if biases.max() > _MOST_DRIFT else []


def _names(rows: list[Record]) -> str:
    return name_list(row["parameter"] for row in rows)
