"""Is the normal approximation behind the intervals sound for this sample?

Two things break it that no variance fully mends: errors with a long tail that few rows sample, and
series that move too slowly for their length.
"""

from collections.abc import Iterator

import numpy as np

from pelcli.arrays import Record
from pelcli.errors import name_list
from pelcli.estimators.methods import NEEDING_TRUSTED
from pelcli.inference.covariance import squared_skewness
from pelcli.inference.fitted import Fitted
from pelcli.inference.gmm import efficient_loadings
from pelcli.notes import Note, doubt

# With fewer rows than this for each unit of squared skewness, a 95% interval can cover under 0.925.
_FEWEST_ROWS = 10
# Past this factor, the kernel misses over an eighth of the variance, which is too much to guess.
_MOST_WIDENING = 8 / 7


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
    if values.by_row.residual is None:
        columns["skewness"] = [squared_skewness(each[None]) ** 0.5 for each in scores.instruments]
        columns["n_carrying"] = [fitted.sampling.n_rows] * count
    else:
        columns["skewness"] = [squared_skewness(scores.series) ** 0.5] * count
        columns["n_carrying"] = covariance.carrying_rows(scores.columns)
    if fitted.sampling.is_serial:
        columns["persistence"] = covariance.persistence(scores)
        columns["widening"] = covariance.kernel_widening(columns["persistence"])
    return {"scores": [{key: each[at] for key, each in columns.items()} for at in range(count)]}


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


def _names(rows: list[Record]) -> str:
    return name_list(row["parameter"] for row in rows)
