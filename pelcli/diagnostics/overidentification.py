"""Do the trusted moments agree with one another, and with the PEL estimate?"""

from typing import Any

from pelcli.arrays import difference
from pelcli.errors import WithheldError
from pelcli.estimators.methods import NEEDING_TRUSTED
from pelcli.inference.distributions import chi_square_test
from pelcli.inference.gmm import distance
from pelcli.inference.moments import ReducedMoments
from pelcli.notes import Note, doubt

Record = dict[str, Any]
SIZE = 0.05


def hansen_j(moments: ReducedMoments) -> Record:
    surplus = moments.surplus()
    return chi_square_test(distance(moments, moments.first_step, moments.trusted).hansen_j, surplus)


def hansen_doubts(record: Record) -> list[Note]:
    if record["p_value"] >= SIZE:
        return []
    return [
        doubt(
            "The trusted moments fail their over-identification test (p = "
            f"{record['p_value']:.2g}). Some may be invalid; move the doubtful ones to "
            "'uncertain'.",
            "Hansen's test rejects the trusted moments.",
            NEEDING_TRUSTED,
        )
    ]


def el_ratio(moments: ReducedMoments) -> Record:
    surplus = moments.surplus()
    if dependence := moments.sampling.dependence:
        raise WithheldError(f"an EL ratio does not allow for {dependence}")
    try:
        return chi_square_test(moments.trusted_fit[1].el_ratio, surplus)
    except WithheldError:
        raise WithheldError("EL on the trusted moments has no solution") from None


def agreement(moments: ReducedMoments) -> Record:
    """Test PEL's θ with the trusted moments. It is conservative, since PEL used them too."""
    if len(moments.trusted) == moments.model.n_moments:
        raise WithheldError("PEL used only the trusted moments")
    theta = moments.point.theta
    statistic = distance(moments, theta, moments.trusted).removable
    # Controls that PEL left at zero are fitted here, and have no part in the disagreement.
    if len(added := difference(moments.active, moments.nonzero)):
        statistic -= distance(moments, theta, moments.trusted, free=added).removable
    return chi_square_test(max(statistic, 0.0), moments.n_of_interest)


def agreement_doubts(record: Record) -> list[Note]:
    if record["p_value"] >= SIZE:
        return []
    return [
        doubt(
            f"The PEL estimate disagrees with the trusted moments (p = {record['p_value']:.2g}). "
            "Invalid moments may have been kept: rely on PPEL, and not on PEL or the refit.",
            "The trusted moments disagree with the kept ones.",
            ("refit", "pel", "db_pel"),
        )
    ]
