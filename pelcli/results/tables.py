"""The result tables, in the user's units."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from pelcli.arrays import Floats, Record
from pelcli.diagnostics.each_moment import ValidityTests
from pelcli.engine.tuning import TuningPath
from pelcli.estimators.estimates import Estimates
from pelcli.estimators.methods import CAVEATS
from pelcli.inference.distributions import holm, t_p_values, t_quantile
from pelcli.models.protocol import MomentModel, Role
from pelcli.results.analysis import Analysis
from pelcli.tolerance.curves import Tolerance

_INTERVAL_COLUMNS = ["estimate", "std_error", "level", "ci_lower", "ci_upper", "p_value"]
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
STAGE_COLUMNS = ["equation", "instrument", *_INTERVAL_COLUMNS, "df"]
ESTIMATE_COLUMNS = ["method", "parameter", *_INTERVAL_COLUMNS, "caveat", "df"]


def records(columns: Record) -> list[Record]:
    lists = (each.tolist() if isinstance(each, np.ndarray) else each for each in columns.values())
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def _wald(
    values: Floats, std_errors: Floats, degrees: Floats, level: Floats | float
) -> dict[str, Floats]:
    margin = t_quantile((1 + level) / 2, degrees) * std_errors
    p_values = t_p_values(values, std_errors, degrees)
    return {"ci_lower": values - margin, "ci_upper": values + margin, "p_value": p_values}


def _intervals(
    groups: Mapping[Any, Estimates], label: str, levels: Sequence[float]
) -> list[Record]:
    """Return a row for each group, parameter and level."""
    rows = []
    for group, each in groups.items():
        values, std_errors, degrees = np.repeat(
            [each.values, each.std_errors, each.degrees], len(levels), axis=1
        )
        columns: Record = {
            "parameter": [name for name in each.names for _ in levels],
            "estimate": values,
            "std_error": std_errors,
            "level": np.tile(levels, len(each.names)),
        }
        columns |= _wald(values, std_errors, degrees, columns["level"]) | {"df": _finite(degrees)}
        rows += [{label: group} | row for row in records(columns)]
    return rows


def estimates_table(
    estimates: Mapping[str, Estimates], refit_set_aside: Mapping[str, str], levels: Sequence[float]
) -> list[Record]:
    rows = _intervals(estimates, "method", levels)
    for row in rows:
        row["caveat"] = CAVEATS.get(row["method"], "")
        if row["method"] == "refit" and (reason := refit_set_aside.get(row["parameter"])):
            row["caveat"] = f"Do not report it: {reason}. {row['caveat']}"
    return [{name: row[name] for name in ESTIMATE_COLUMNS} for row in rows]


def sensitivity_table(analysis: Analysis, levels: Sequence[float]) -> list[Record]:
    by_zeta = dict(sorted(analysis.sensitivity.items()))
    return _intervals(by_zeta, "zeta", levels) if len(by_zeta) > 1 else []


def stages_table(analysis: Analysis, level: float) -> list[Record]:
    rows = (
        row | {"instrument": row["parameter"]}
        for row in _intervals(analysis.stages, "equation", [level])
    )
    return [{name: row[name] for name in STAGE_COLUMNS} for row in rows]


def moments_table(analysis: Analysis, level: float) -> list[Record]:
    fitted = analysis.fitted
    model = fitted.model
    point = fitted.point
    unit = model.units.moments.factor
    multipliers = model.units.user_multipliers(point.multipliers)
    tests = analysis.validity or ValidityTests.none(model.n_moments)
    wald = _wald(tests.estimates, tests.std_errors, tests.degrees, level)
    columns: Record = {
        "moment": list(model.moment_names),
        "role": _ROLE_NAMES[model.roles],
        "selected": fitted.kept,
        "binding": multipliers != 0,
        # Adding zero turns -0.0 into 0.0.
        "xi": point.auxiliary * unit + 0.0,
        "multiplier": multipliers + 0.0,
        "scale": fitted.scale.moments * fitted.scale.leeway * unit
        if fitted.spec.tuning.standardize
        else np.ones_like(unit),
        "xi_estimate": tests.estimates,
        "std_error": tests.std_errors,
        **wald,
        "p_holm": holm(wald["p_value"]),
        "df": _finite(tests.degrees),
    }
    if fitted.failure:
        columns |= dict.fromkeys(("binding", "xi", "multiplier"), [None] * model.n_moments)
    if fitted.setup.family_tests:
        family = np.full(model.n_moments, "", dtype=object)
        for each in fitted.setup.families:
            family[each.members] = each.name
        columns["family"] = family.tolist()
    columns["verdict"] = analysis.verdicts.words
    # The projected controls' moments hold by construction, and so have no multiplier.
    fixed = {
        "role": "valid",
        "selected": True,
        "binding": False,
        "xi": 0.0,
        "multiplier": 0.0,
        "family": "",
        "verdict": "trusted",
    }
    projected = {key: fixed.get(key, np.nan) for key in columns}
    names = fitted.setup.controls.names if fitted.setup.controls else []
    return [projected | {"moment": name} for name in names] + records(columns)


def tolerance_table(tolerance: Tolerance | str) -> list[Record]:
    if isinstance(tolerance, str):
        return []
    rows = []
    for parameter, count in product(tolerance.parameters, tolerance.counts):
        for curve in parameter.curves:
            answer = curve.answers[count]
            settings = (parameter.target.name, count, curve.max_violation, curve.level)
            numbers = map(_finite, (*answer.region.hull, answer.estimate))
            rows.append((*settings, answer.region.shape, *numbers, answer.uses_herd))
    return [dict(zip(TOLERANCE_COLUMNS, row, strict=True)) for row in rows]


def tolerant_record(tolerance: Tolerance | str) -> Record:
    """Return each parameter's first curve whole, with its pieces, and the numbers read off it."""
    if isinstance(tolerance, str):
        return {"withheld": tolerance}
    first, *others = (
        {
            "parameter": parameter.target.name,
            "max_invalid": tolerance.headline,
            "max_violation": parameter.curves[0].max_violation,
            "level": parameter.curves[0].level,
            "fewest_invalid": tolerance.fewest_invalid,
            "hypothesis": parameter.target.hypothesis,
            "breakdown": parameter.breakdown,
            "least_invalid": {
                "values": parameter.values,
                "counts": [None if each < 0 else each for each in parameter.least.tolist()],
            },
            "curve": [
                {"max_invalid": count, "estimate": answer.estimate, "uses_herd": answer.uses_herd}
                | answer.region.record()
                for count, answer in parameter.curves[0].answers.items()
            ],
        }
        for parameter in tolerance.parameters
    )
    return first | {"others": others}


def tuning_table(model: MomentModel, tuned: TuningPath) -> list[Record]:
    return [
        {
            "pi": each.pi,
            "nu": each.nu,
            "bic": each.bic,
            "el_ratio": each.fit.el_ratio if each.fit.converged else np.nan,
            "df": each.df,
            "n_selected": int((each.fit.point.auxiliary[model.uncertain] == 0).sum()),
            "n_binding": int(np.count_nonzero(each.fit.point.multipliers[model.uncertain])),
            "converged": each.fit.converged,
            "kkt_residual": _finite(each.fit.kkt_residual),
            "chosen": each is tuned.chosen,
            "valid_excess": _finite(each.valid_excess),
            "passes_guard": each.passes_guard,
        }
        for each in tuned.grid
    ]


def path_records(model: MomentModel, tuned: TuningPath, focus: Sequence[str]) -> list[Record]:
    """Return the PEL estimate of each focus parameter at each grid point that converged."""
    positions = {name: model.parameters.names.index(name) for name in focus}
    return [
        {"pi": each.pi, "nu": each.nu, "parameter": name, "estimate": theta[position]}
        for each in tuned.grid
        if each.fit.converged
        for theta in [model.units.user_theta(each.fit.point.theta)]
        for name, position in positions.items()
    ]


def _finite(values: Any) -> Any:
    return np.where(np.isfinite(values), values, np.nan)[()]
