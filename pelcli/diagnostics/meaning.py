"""Does it matter what "invalid" means, and does the herd cast doubt on the trusted moments?"""

from contextlib import suppress

import numpy as np

from pelcli.arrays import Indices, Record
from pelcli.errors import WithheldError
from pelcli.estimators.methods import NEEDING_TRUSTED, SHOWING_TOLERANT
from pelcli.inference.covariance import Covariance, Scores
from pelcli.inference.distributions import chi_square_test
from pelcli.inference.fitted import Fitted
from pelcli.inference.sums import regression_sums
from pelcli.linalg.correlation import mean_squared_correlation
from pelcli.linalg.dense import solve_semidefinite
from pelcli.linalg.linear_system import LinearSystem
from pelcli.linalg.matrix import DenseMatrix
from pelcli.notes import Note, doubt
from pelcli.tolerance.curves import Answers, Tolerance, scan_for

# All of a herd this small beside the rows are controlled for, and otherwise the rejected ones.
_SMALL_SHARE = 0.1
_SMALL_COUNT = 200
# The trusted moments come under suspicion when this share, and this many, are rejected.
_NEARLY_ALL = 0.8
_FEWEST = 4
# A herd is correlated when its squared correlations with the others add up to a half for each.
_CORRELATED = 1.5
# Another tolerant set differs when an end lies further out by this share of the width.
_DIFFERENT = 0.25


def direct_effects(fitted: Fitted) -> Record:
    """Test whether 2SLS moves when uncertain instruments become controls.

    It does when they have direct effects and are correlated with the valid ones. With effective
    instruments a and residuals e for each of the two, the difference has the scores a₁e₁ - a₂e₂.
    """
    system = fitted.regression.system
    count = system.n_endogenous
    if not count:
        raise WithheldError("the model lists no endogenous regressor")
    if fitted.setup.with_herd:
        raise WithheldError("the spec already allows for direct effects")
    herd = fitted.model.uncertain
    rejected = np.flatnonzero(~fitted.kept)
    if not len(rejected):
        raise WithheldError("no instrument was set aside")
    room = fitted.regression.residual_df(0)
    controlled = herd if len(herd) <= min(_SMALL_SHARE * room, _SMALL_COUNT) else rejected
    if 2 * len(controlled) > room:
        raise WithheldError("those set aside are too many to control for")

    other = _controlling_for(fitted, controlled)
    before, residual = system.two_stage()
    after, other_residual = other.two_stage()
    scores = system.endogenous_instruments() * residual
    scores -= other.endogenous_instruments() * other_residual
    inflation = fitted.sampling.n_rows / (room - len(controlled))
    covariance = Covariance.plain(fitted.sampling).matrix(Scores.of(DenseMatrix(scores), None))
    difference = before[:count] - after
    statistic = float(difference @ solve_semidefinite(inflation * covariance, difference))
    degrees = float(
        fitted.covariance.degrees(Scores.of(DenseMatrix(system.fitted_basis), None)).min()
    )
    unit = fitted.model.units.parameters.factor[:count]
    return chi_square_test(statistic, count, max(degrees, 1.0)) | {
        "parameters": fitted.model.parameters.names[:count],
        "confounded": before[:count] * unit,
        "direct": after * unit,
        "n_controlled": len(controlled),
    }


def _controlling_for(fitted: Fitted, controlled: Indices) -> LinearSystem:
    """Return the regression on the fitted instruments, with some others partialled out."""
    system = fitted.regression.system
    herd = fitted.regression.partialled(controlled)
    both = np.vstack([system.columns, system.fitted_basis])
    gram = herd.gram(herd.every, np.sqrt(system.weights))
    both -= herd.combine(solve_semidefinite(gram, herd.dot(both * system.weights)).T)
    columns, instruments = np.split(both, [len(system.columns)])
    if (instruments**2 @ system.weights).min() < 1e-8:
        raise WithheldError("the uncertain instruments explain the trusted ones")
    return LinearSystem.of(columns, columns[:0], DenseMatrix(instruments), system.weights)


def direct_effects_doubts(record: Record) -> list[Note]:
    moves = zip(record["parameters"], record["confounded"], record["direct"], strict=True)
    shown = "; ".join(f"{name} from {before:.4g} to {after:.4g}" for name, before, after in moves)
    text = (
        f'What "invalid" means matters here. Controlling for {record["n_controlled"]:,} of the '
        f"uncertain instruments moves 2SLS for {shown}. If they may act on the outcome "
        "directly, the trusted ones inherit that, and every estimate here is biased: set "
        "instruments.violation: direct."
    )
    return [
        doubt(text, "2SLS moves when uncertain instruments are made controls.", NEEDING_TRUSTED)
    ]


def herd_doubts(fitted: Fitted) -> list[Note]:
    model = fitted.model
    screened = model.uncertain
    if model.released is not None:
        screened = screened[~model.released[screened]]
    n_rejected = np.count_nonzero(~fitted.kept[screened])
    if n_rejected < max(_NEARLY_ALL * len(screened), _FEWEST):
        return []
    text = (
        f"Nearly every uncertain moment was set aside ({n_rejected:,} of {len(screened):,}). "
        "They are judged against the trusted ones, so it may be those that are invalid."
    )
    return [
        doubt(
            text,
            "Nearly every uncertain moment is set aside, so the trusted ones may be at fault.",
            NEEDING_TRUSTED,
        )
    ]


def leak_doubts(fitted: Fitted, tolerance: Tolerance) -> list[Note]:
    """Speak up when a correlated herd's tolerant set would be another under direct effects.

    One direct effect then makes every moment invalid, so a small s is a far stronger assumption
    than it looks.
    """
    first = tolerance.parameters[0]
    answer = first.curves[0].answers[tolerance.headline]
    if not answer.uses_herd or fitted.spec.model.kind != "linear_iv" or fitted.setup.with_herd:
        return []
    if tolerance.scan.sums.crowding < _CORRELATED:
        return []
    sums = regression_sums(fitted)
    if mean_squared_correlation(sums.columns, np.sqrt(fitted.sampling.by_row)) < _CORRELATED:
        return []
    other = "its set could be far wider"
    if 2 * len(sums.moments) <= fitted.sampling.n_rows and sums.constants is None:
        with suppress(np.linalg.LinAlgError):
            curve = first.curves[0]
            direct = sums.as_direct_effects().as_sums()
            scan = scan_for(
                first.target, direct, tolerance.scan.start, curve.level, curve.max_violation
            )
            answers = Answers(first.target, scan, scan.fewest_invalid)
            found = answers.at([tolerance.headline])[tolerance.headline]
            low, high = found.region.hull
            own_low, own_high = answer.region.hull
            slack = _DIFFERENT * answer.region.width
            if not (low < own_low - slack or high > own_high + slack):
                return []
            other = f"the set for {first.target.name} is about [{low:.3g}, {high:.3g}]"
    text = (
        'What "invalid" means matters for the tolerant set. The uncertain instruments are '
        "correlated, so one that acts on the outcome directly makes them all invalid. If "
        f"that may be, {other}: set instruments.violation: direct."
    )
    return [
        doubt(
            text,
            "The tolerant set assumes that no instrument acts on the outcome directly.",
            SHOWING_TOLERANT,
        )
    ]
