"""The result tables, in the user's units."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from pelcli.arrays import Floats
from pelcli.diagnostics.each_moment import ValidityTests
from pelcli.engine.tuning import TuningPath
from pelcli.estimators.estimates import Estimates
from pelcli.estimators.methods import CAVEATS
from pelcli.inference.distributions import holm, t_p_values, t_quantile
from pelcli.models.protocol import MomentModel, Role
from pelcli.results.analysis import Analysis
from pelcli.results.formats import Columns

_INTERVAL_COLUMNS = [
    "parameter",
    "estimate",
    "std_error",
    "level",
    "ci_lower",
    "ci_upper",
    "p_value",
]
_ROLE_NAMES = np.array([role.name.lower() for role in Role])
TOLERANCE_COLUMNS = [
    "parameter",
    "max_invalid",
    "max_violation",
    "level",
    "shape",
    "ci_lower",
    "ci_upper",
    "estimate",
    "uses_herd",
]
STAGE_COLUMNS = ["equation", "instrument", *_INTERVAL_COLUMNS[1:], "df"]
ESTIMATE_COLUMNS = ["method", *_INTERVAL_COLUMNS, "caveat", "df"]


def _wald(
    values: Floats, std_errors: Floats, degrees: Floats, level: Floats | float
) -> dict[str, Floats]:
    margin = t_quantile((1 + level) / 2, degrees) * std_errors
    p_values = t_p_values(values, std_errors, degrees)
    return {"ci_lower": values - margin, "ci_upper": values + margin, "p_value": p_values}


def _finite_degrees(degrees: Floats) -> Floats:
    return np.where(np.isinf(degrees), np.nan, degrees)


def _intervals(
    groups: Mapping[Any, Estimates], label: str, levels: Sequence[float]
) -> dict[str, Any]:
    """Return columns with a row for each group, parameter and level."""
    rows = [
        (group, name, *numbers, level)
        for group, each in groups.items()
        for name, *numbers in zip(
            each.names, each.values, each.std_errors, each.degrees, strict=True
        )
        for level in levels
    ]
    values, std_errors, degrees, row_levels = np.array([row[2:] for row in rows]).reshape(-1, 4).T
    return {
        label: [row[0] for row in rows],
        "parameter": [row[1] for row in rows],
        "estimate": values,
        "std_error": std_errors,
        "level": row_levels,
        **_wald(values, std_errors, degrees, row_levels),
        "df": _finite_degrees(degrees),
    }


def estimates_table(analysis: Analysis, levels: Sequence[float]) -> Columns:
    columns = _intervals(analysis.estimates, "method", levels)
    set_aside = {
        ("refit", name): f"Do not report it: {reason}. "
        for name, reason in analysis.refit_set_aside.items()
    }
    columns["caveat"] = [
        set_aside.get((method, name), "") + CAVEATS.get(method, "")
        for method, name in zip(columns["method"], columns["parameter"], strict=True)
    ]
    return Columns({name: columns[name] for name in ESTIMATE_COLUMNS})


def sensitivity_table(analysis: Analysis, levels: Sequence[float]) -> Columns:
    return Columns(_intervals(dict(sorted(analysis.sensitivity.items())), "zeta", levels))


def stages_table(analysis: Analysis, level: float) -> Columns:
    columns = _intervals(analysis.stages, "equation", [level])
    columns["instrument"] = columns["parameter"]
    return Columns({name: columns[name] for name in STAGE_COLUMNS})


def moments_table(analysis: Analysis, level: float) -> Columns:
    moments = analysis.moments
    model = moments.model
    point = moments.point
    unit = model.units.moments.factor
    multipliers = model.units.user_multipliers(point.multipliers)
    tests = analysis.validity or ValidityTests.none(model.n_moments)
    tested = tests.estimates
    std_errors = tests.std_errors
    wald = _wald(tested, std_errors, tests.degrees, level)
    columns: dict[str, Any] = {
        "moment": list(model.moment_names),
        "role": _ROLE_NAMES[model.roles],
        "selected": point.auxiliary == 0,
        "binding": multipliers != 0,
        # Adding zero turns -0.0 into 0.0.
        "xi": point.auxiliary * unit + 0.0,
        "multiplier": multipliers + 0.0,
        "scale": moments.scale.moments * moments.scale.leeway * unit
        if moments.is_standardized
        else np.ones_like(unit),
        "xi_estimate": tested,
        "std_error": std_errors,
        **wald,
        "p_holm": holm(wald["p_value"]),
        "df": _finite_degrees(tests.degrees),
    }
    if moments.family_tests:
        family = np.full(model.n_moments, "", dtype=object)
        for each in moments.families:
            family[each.members] = each.name
        columns["family"] = family.tolist()
    if controls := moments.controls:
        # Their moments hold by construction, and so have no multiplier.
        fixed = {
            "role": "valid",
            "selected": True,
            "binding": False,
            "xi": 0.0,
            "multiplier": 0.0,
            "family": "",
        }
        names = controls.names + columns.pop("moment")
        columns = {"moment": names} | {
            key: np.append([fixed.get(key, np.nan)] * len(controls.columns), values)
            for key, values in columns.items()
        }
    return Columns(columns)


def instruments_table(analysis: Analysis) -> Columns | list[Any]:
    own = analysis.own
    if own is None:
        return []
    model = analysis.moments.model
    return Columns(
        {
            "instrument": [model.moment_names[position] for position in own.moments],
            "role": _ROLE_NAMES[model.roles[own.moments]],
            "selected": analysis.moments.kept[own.moments],
            "parameter": [model.parameters.names[0]] * len(own.moments),
            "estimate": own.estimates,
            "std_error": own.std_errors,
            "ci_lower": own.lower,
            "ci_upper": own.upper,
            "first_stage_t": own.strengths,
        }
    )


def tolerance_table(analysis: Analysis) -> list[dict[str, Any]]:
    if isinstance(tolerance := analysis.tolerance, str):
        return []
    rows = []
    for parameter, count in product(tolerance.parameters, tolerance.counts):
        for curve in parameter.curves:
            answer = curve.answers[count]
            settings = (parameter.name, count, curve.max_violation, curve.level)
            numbers = map(_finite, (*answer.region.hull, answer.estimate))
            rows.append((*settings, answer.region.shape, *numbers, answer.uses_herd))
    return [dict(zip(TOLERANCE_COLUMNS, row, strict=True)) for row in rows]


def tolerant_record(analysis: Analysis) -> dict[str, Any]:
    """Return each parameter's first curve whole, with its pieces, and the numbers read off it."""
    if isinstance(tolerance := analysis.tolerance, str):
        return {"withheld": tolerance}
    first, *others = (
        {
            "parameter": parameter.name,
            "max_invalid": tolerance.headline,
            "max_violation": parameter.curves[0].max_violation,
            "level": parameter.curves[0].level,
            "fewest_invalid": tolerance.fewest_invalid,
            "hypothesis": parameter.hypothesis,
            "breakdown": parameter.breakdown,
            "curve": [
                {"max_invalid": count, "estimate": answer.estimate, "uses_herd": answer.uses_herd}
                | answer.region.record()
                for count, answer in parameter.curves[0].answers.items()
            ],
        }
        for parameter in tolerance.parameters
    )
    return first | {"others": others}


def tuning_table(model: MomentModel, tuned: TuningPath) -> Columns:
    rows = []
    for each in tuned.grid:
        fit = each.fit
        uncertain = model.uncertain
        rows.append(
            {
                "pi": each.pi,
                "nu": each.nu,
                "bic": each.bic,
                "el_ratio": fit.el_ratio if fit.converged else np.nan,
                "df": each.df,
                "n_selected": int((fit.point.auxiliary[uncertain] == 0).sum()),
                "n_binding": int(np.count_nonzero(fit.point.multipliers[uncertain])),
                "converged": fit.converged,
                "kkt_residual": _finite(fit.kkt_residual),
                "chosen": each is tuned.chosen,
                "valid_excess": _finite(each.valid_excess),
                "passes_guard": each.passes_guard,
            }
        )
    return Columns({key: [row[key] for row in rows] for key in rows[0]})


def path_records(
    model: MomentModel, tuned: TuningPath, focus: Sequence[str]
) -> list[dict[str, Any]]:
    """Return the PEL estimate of each focus parameter at each grid point that converged."""
    positions = {name: model.parameters.names.index(name) for name in focus}
    return [
        {"pi": each.pi, "nu": each.nu, "parameter": name, "estimate": theta[position]}
        for each in tuned.grid
        if each.fit.converged
        for theta in [model.units.user_theta(each.fit.point.theta)]
        for name, position in positions.items()
    ]


def _finite(value: float) -> float:
    return value if np.isfinite(value) else np.nan
