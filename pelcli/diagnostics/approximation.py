"""Is the normal approximation behind the intervals sound for this sample?

Two things break it that no variance fully mends: errors with a long tail that few rows sample, and
series that move too slowly for their length.
"""

from collections.abc import Iterator

from pelcli.arrays import Record
from pelcli.errors import name_list
from pelcli.estimators.methods import NEEDING_TRUSTED
from pelcli.inference.covariance import Scores, squared_skewness
from pelcli.inference.fitted import Fitted
from pelcli.inference.gmm import efficient_loadings
from pelcli.linalg.dense import blocks
from pelcli.notes import Note, doubt

# With fewer rows than this for each unit of squared skewness, a 95% interval can cover under 0.925.
_FEWEST_ROWS = 10
# Past this factor, the kernel misses over an eighth of the variance, which is too much to guess.
_MOST_WIDENING = 8 / 7


def approximation(fitted: Fitted) -> Record:
    """Describe the trusted moments' score for each parameter of main interest."""
    values = fitted.at(fitted.first_step)
    loadings = efficient_loadings(fitted, values, fitted.trusted, fitted.active)
    names = [fitted.model.parameters.names[index] for index in fitted.active]
    wanted = [at for at, name in enumerate(names) if name in fitted.setup.focus]
    rows = []
    for part in blocks(len(wanted), fitted.sampling.n_rows):
        scores = fitted.errors(values, loadings[wanted[part]])
        figures = _described(fitted, scores, values.by_row.residual is not None)
        for number, at in enumerate(wanted[part]):
            own = {key: each[number] for key, each in figures.items()}
            rows.append({"parameter": names[at], **own})
    return {"scores": rows}


def _described(fitted: Fitted, scores: Scores, has_residual: bool) -> Record:
    """Return each figure, for every one of the scores."""
    covariance = fitted.covariance
    count = len(scores.columns)
    figures: Record = {}
    if has_residual:
        figures["skewness"] = [squared_skewness(scores.series) ** 0.5] * count
        figures["n_carrying"] = covariance.carrying_rows(scores.columns)
    else:
        figures["skewness"] = [squared_skewness(each[None]) ** 0.5 for each in scores.instruments]
        figures["n_carrying"] = [fitted.sampling.n_rows] * count
    if fitted.sampling.is_serial:
        figures["persistence"] = covariance.persistence(scores)
        figures["widening"] = covariance.kernel_widening(figures["persistence"])
    return figures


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
