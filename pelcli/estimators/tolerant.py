"""The tolerant set of a fit, which holds if at most s uncertain moments are invalid."""

from functools import partial

import numpy as np

from pelcli.arrays import Record
from pelcli.confidence_set import ConfidenceSet
from pelcli.errors import WithheldError
from pelcli.estimators.estimates import Estimates
from pelcli.estimators.methods import WEAK_F, effective_f, weak_instrument_set
from pelcli.inference.fitted import Fitted
from pelcli.inference.sums import free_parameters, origin, sums_of
from pelcli.progress import announce
from pelcli.spec.rule import Rule
from pelcli.tolerance.curves import UNBOUNDED, Answer, Settings, Target, Tolerance, tolerate


def tolerant(fitted: Fitted, by_ppel: Estimates, diagnostics: Record, n_invalid: int) -> Tolerance:
    """Answer for each parameter of main interest. The verdicts call `n_invalid` moments invalid."""
    announce("Finding the tolerant sets")
    settings = fitted.spec.inference
    units = fitted.model.units
    free = free_parameters(fitted).tolist()
    targets = []
    for name in fitted.setup.own_focus:
        index = fitted.model.parameters.names.index(name)
        hypothesis = settings.hypothesis.get(name, 0.0)
        at_origin = float(units.user_theta(origin(fitted))[index])
        unit = float(units.parameters.factor[index])
        trusted = partial(_trusted_answer, by_ppel.only([name]), diagnostics)
        parameter = free.index(index) if index in free else None
        targets.append(Target(name, parameter, hypothesis, at_origin, unit, trusted))
    sums = sums_of(fitted)
    if sums.n_trusted > max(Rule.most_valid_share * fitted.model.n_obs, 1):
        raise WithheldError(
            f"{fitted.model.n_obs:,} observations are too few to free the uncertain moments of "
            f"{sums.n_trusted:,} trusted ones"
        )
    asked = Settings(settings.levels, settings.max_invalid, settings.max_violation)
    return tolerate(sums, np.zeros(len(free)), targets, asked, lambda answers: n_invalid)


def _trusted_answer(by_ppel: Estimates, diagnostics: Record, level: float) -> Answer:
    """Return the set that leads the screen: PPEL's, unless the trusted instruments are weak."""
    if not by_ppel.names:
        return UNBOUNDED
    estimate = by_ppel.values.item()
    (name,) = by_ppel.names
    robust = weak_instrument_set(diagnostics, name, level)
    if robust and effective_f(diagnostics, name) < WEAK_F:
        region = ConfidenceSet(robust[1]["pieces"])
        return Answer(estimate if estimate in region else np.nan, region)
    margin = by_ppel.margins(level).item()
    return (
        Answer(estimate, ConfidenceSet([(estimate - margin, estimate + margin)]))
        if margin > 0
        else UNBOUNDED
    )
