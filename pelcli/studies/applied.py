"""Designs shaped like applied work. docs/studies.md says what is hard in each.

Unless the outcome is a count or an event, y = 0.5 x + 0.5 c_1 + 1 + error. The trusted
instruments are w1_*, the valid uncertain ones w2_*, and the invalid ones w3_*.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pelcli.arrays import Floats, Indices, Mask
from pelcli.spec.designs import AppliedDesign
from pelcli.studies.designs import Draw, numbered

_SLOPE = 0.5


@dataclass
class _Study:
    """Columns are rows of arrays. `herd` has its invalid instruments last."""

    x: Floats
    error: Floats
    trusted: Floats
    herd: Floats
    controls: Floats
    columns: dict[str, Any] = field(default_factory=dict)
    sections: dict[str, dict[str, Any]] = field(default_factory=dict)
    truth: dict[str, float] = field(default_factory=dict)
    outcome: Floats | None = None
    targets: tuple[str, ...] = ("x", "c_1", "const")


class _Drawer:
    """Standard normal columns, which `grouped` and `persistent` make dependent across rows."""

    def __init__(self, design: AppliedDesign, rng: np.random.Generator):
        self.design = design
        self.rng = rng
        self.normals: Callable[[int], Floats] = lambda count: rng.standard_normal((count, design.n))

    def grouped(self, *groupings: Indices) -> None:
        """Give each grouping, and each row by itself, an equal part of every column's variance."""
        own = self.normals
        parts = len(groupings) + 1

        def normals(count: int) -> Floats:
            shared = (
                self.rng.standard_normal((count, each.max() + 1))[:, each] for each in groupings
            )
            return (own(count) + sum(shared)) / np.sqrt(parts)

        self.normals = normals

    def persistent(self, correlation: float) -> None:
        from scipy.signal import lfilter

        own = self.normals
        innovation = np.sqrt(1 - correlation**2)
        self.normals = lambda count: lfilter(
            [innovation], [1, -correlation], own(count), zi=correlation * own(count)[:, :1]
        )[0]

    def dummies(self, count: int, chance: float) -> Floats:
        return 1.0 * (self.rng.random((count, self.design.n)) < chance)

    def basic(
        self,
        trusted: tuple[int, float] = (1, 0.6),
        strength: float = 0.15,
        endogeneity: float = 0.6,
        n_controls: int = 1,
        direct: bool = False,
    ) -> _Study:
        """Draw independent instruments. Invalid ones act on y if `direct`, or share its error."""
        design = self.design
        (error, noise) = self.normals(2)
        instruments = self.normals(trusted[0])
        herd = self.normals(design.instruments)
        controls = self.normals(n_controls)
        x = trusted[1] * instruments.sum(axis=0) + strength * herd.sum(axis=0)
        x += endogeneity * error + np.sqrt(1 - endogeneity**2) * noise
        invalid = herd[design.instruments - design.invalid :]
        if direct:
            error = error + design.violation * invalid.sum(axis=0)
        else:
            invalid += design.violation * error
        return _Study(x + 0.3 * controls[0], error, instruments, herd, controls)


def _several_valid(draw: _Drawer) -> _Study:
    return draw.basic((10, 0.15), 0.15, 0.7, direct=True)


def _common_factor(draw: _Drawer) -> _Study:
    study = draw.basic((1, 0.5), 0.0)
    (factor, noise) = draw.normals(2)
    study.herd += factor
    study.x = factor + 0.5 * (study.trusted[0] + study.error + noise)
    return study


def _clustered(draw: _Drawer, clusters: Indices, **settings: Any) -> _Study:
    draw.grouped(clusters)
    study = draw.basic(**settings)
    study.columns["cluster"] = clusters
    study.sections["inference"] = {"cluster": "cluster"}
    return study


def _shift_share(draw: _Drawer) -> _Study:
    clusters = np.arange(draw.design.n) // 12
    study = _clustered(draw, clusters, strength=0.0, n_controls=15)
    study.x = 0.6 * (study.trusted[0] + study.error + draw.normals(1)[0])
    study.columns["weight"] = draw.rng.lognormal(size=clusters.max() + 1)[clusters]
    study.sections["inference"]["weights"] = "weight"
    return study


def _crowded(draw: _Drawer) -> _Study:
    return draw.basic((1, 0.7), 0.0, n_controls=72 * draw.design.n // 183)


def _pairs(draw: _Drawer) -> _Study:
    study = draw.basic((1, 1.0), 0.3)
    pair = np.arange(draw.design.n) // 2
    effects = draw.rng.standard_normal(pair.max() + 1)
    study.x = study.x + effects[pair]
    study.error = study.error + effects[pair]
    study.columns["pair"] = pair
    study.sections["model"] = {"absorb": ["pair"]}
    study.targets = ("x", "c_1")
    return study


def _same_direction(draw: _Drawer) -> _Study:
    return draw.basic((1, 0.3), 0.2, 0.7, direct=True)


def _relevant_invalid(draw: _Drawer) -> _Study:
    study = draw.basic((2, 0.5), 0.1, direct=True)
    study.x += 0.3 * study.herd[draw.design.instruments - draw.design.invalid :].sum(axis=0)
    return study


def _heavy_tails(draw: _Drawer) -> _Study:
    draw.normals = lambda count: draw.rng.standard_t(4, (count, draw.design.n)) / np.sqrt(2)
    return draw.basic((2, 0.6))


def _unequal_clusters(draw: _Drawer) -> _Study:
    shares = 1 / np.arange(2, 62)
    ends = np.cumsum(shares) / shares.sum() * draw.design.n
    return _clustered(
        draw, np.searchsorted(ends, np.arange(draw.design.n), "right"), trusted=(1, 1.0)
    )


def _few_clusters(draw: _Drawer) -> _Study:
    return _clustered(draw, np.arange(draw.design.n) % 30, trusted=(5, 0.5))


def _two_way(draw: _Drawer) -> _Study:
    firm, year = np.divmod(np.arange(draw.design.n), 30)
    draw.grouped(firm, year)
    study = draw.basic((1, 0.8))
    study.columns |= {"firm": firm, "year": year}
    study.sections["inference"] = {"cluster": ["firm", "year"]}
    return study


def _weighted(draw: _Drawer) -> _Study:
    study = draw.basic((1, 0.8))
    study.columns["weight"] = draw.rng.lognormal(size=draw.design.n)
    study.sections["inference"] = {"weights": "weight"}
    return study


def _in_time(draw: _Drawer, persistence: float, strength: float, endogeneity: float) -> _Study:
    draw.persistent(persistence)
    study = draw.basic((1, strength), endogeneity=endogeneity)
    study.columns["t"] = np.arange(draw.design.n)
    study.sections |= {"data": {"time": "t"}, "inference": {"covariance": "hac"}}
    return study


def _serial(draw: _Drawer) -> _Study:
    return _in_time(draw, persistence=0.7, strength=0.8, endogeneity=0.6)


def _two_regressors(draw: _Drawer) -> _Study:
    study = draw.basic((3, 0.3))
    valid = study.herd[: draw.design.instruments - draw.design.invalid]
    second = 0.6 * (study.trusted[0] - study.trusted[1]) + 0.2 * valid[::2].sum(axis=0)
    second += 0.5 * study.error + draw.normals(1)[0]
    study.columns["x2"] = second
    study.error = study.error - second
    study.sections["model"] = {"endogenous": ["x", "x2"]}
    study.truth = {"x2": -1.0}
    study.targets = ("x", "x2", "c_1", "const")
    return study


def _with_counts(draw: _Drawer, study: _Study, spread: float) -> _Study:
    # The omitted factor exp(spread · error - spread²/2) has a mean of one.
    index = 1 + _SLOPE * (study.x + study.controls[0]) + spread * study.error - spread**2 / 2
    study.outcome = 1.0 * draw.rng.poisson(np.exp(index))
    study.sections["model"] = {"kind": "poisson_iv"}
    return study


def _counts(draw: _Drawer) -> _Study:
    return _with_counts(draw, draw.basic((2, 0.5), 0.1), spread=0.5)


def _hidden_control(draw: _Drawer) -> _Study:
    study = draw.basic((1, 1.0))
    further = draw.normals(100)
    shared = further[:8].sum(axis=0)
    study.trusted = study.trusted + 0.6 * shared
    study.x = study.x + 0.6 * shared
    study.error = study.error + 0.12 * shared + further[50]
    study.columns |= dict(zip(numbered("p", len(further)), further, strict=True))
    study.sections["model"] = {"penalized_controls": ["p_*"]}
    return study


def _many_valid(draw: _Drawer) -> _Study:
    return _clustered(draw, np.arange(draw.design.n) // 5, trusted=(90, 0.15))


def _strongest_invalid(draw: _Drawer) -> _Study:
    study = draw.basic((1, 0.3), 0.1, 0.7, direct=True)
    study.x += 0.2 * study.herd[draw.design.instruments - draw.design.invalid :].sum(axis=0)
    return study


def _judges(draw: _Drawer) -> _Study:
    """Send each case to a judge of its court, who rules for it if it passes the judge's bar."""
    design = draw.design
    (error, noise, control, trusted) = draw.normals(4)
    judges = np.arange(design.n) % design.instruments
    leniency = 0.5 * draw.rng.standard_normal(design.instruments)[judges]
    x = 1.0 * (leniency + 0.4 * trusted + 0.6 * error + 0.8 * noise > 0.5)
    herd = 1.0 * (judges == np.arange(design.instruments)[:, None])
    error = error + design.violation * (judges >= design.instruments - design.invalid)
    study = _Study(
        x, error, trusted[None], herd, control[None], {"court": judges // 10}, targets=("x", "c_1")
    )
    study.sections["model"] = {"absorb": ["court"]}
    return study


def _faint_family(draw: _Drawer) -> _Study:
    study = draw.basic((1, 0.5), 0.0, 0.8)
    study.x += 0.2 * (study.herd[:10].sum(axis=0) + study.herd[-10:].sum(axis=0))
    return study


def _rare_dummies(draw: _Drawer, count: int) -> _Study:
    """Each trusted instrument is on in 3% of the rows, and the error is an event of chance 5%."""
    study = draw.basic((count, 0.0), 0.1)
    study.trusted = draw.dummies(count, 0.03)
    study.x += 1.5 * study.trusted.sum(axis=0)
    study.error = _event(study.error, 0.05)
    return study


def _rare_trusted(draw: _Drawer) -> _Study:
    return _rare_dummies(draw, 4)


def _rare_lone(draw: _Drawer) -> _Study:
    return _rare_dummies(draw, 1)


def _few_by_few(draw: _Drawer) -> _Study:
    study = draw.basic((1, 1.0), 0.2, 0.5)
    study.columns["firm"] = draw.rng.integers(12, size=draw.design.n)
    study.columns["year"] = draw.rng.integers(6, size=draw.design.n)
    study.sections["inference"] = {"cluster": ["firm", "year"]}
    return study


def _persistent(draw: _Drawer) -> _Study:
    return _in_time(draw, persistence=0.95, strength=1.0, endogeneity=0.3)


def _penalized_herd(draw: _Drawer) -> _Study:
    study = draw.basic((1, 0.4), 0.25)
    further = draw.normals(100)
    shared = further[:8].sum(axis=0)
    study.herd += 0.35 * shared
    study.error = study.error + 0.1 * shared
    study.columns |= dict(zip(numbered("p", len(further)), further, strict=True))
    study.sections["model"] = {"penalized_controls": ["p_*"]}
    return study


def _skewed_counts(draw: _Drawer) -> _Study:
    return _with_counts(draw, draw.basic((1, 0.3), 0.1, direct=True), spread=2.0)


def _with_dummies(draw: _Drawer, trusted: Floats, herd: Floats, x: Floats, error: Floats) -> _Study:
    """The invalid dummies act on the outcome."""
    design = draw.design
    error = error + design.violation * herd[design.instruments - design.invalid :].sum(axis=0)
    return _Study(x, error, trusted, herd, draw.normals(1), targets=("x", "c_1"))


def _lottery(draw: _Drawer) -> _Study:
    """A few win an offer of treatment, which adds five points to the chance of a rare event."""
    won = draw.dummies(1, 0.04)
    nudges = draw.dummies(draw.design.instruments, 0.1)
    risk, noise = draw.normals(2)
    treated = 1.0 * (3 * won[0] + 0.5 * nudges.sum(axis=0) + 0.6 * risk + 0.8 * noise > 1.5)
    study = _with_dummies(draw, won, nudges, treated, np.zeros_like(risk))
    chance = 0.02 + 0.1 * (risk > 1) + 0.05 * treated + study.error
    study.outcome = 1.0 * (draw.rng.random(draw.design.n) < chance)
    study.truth = {"x": 0.05, "c_1": 0.0}
    return study


def _noisy_few(draw: _Drawer) -> _Study:
    """The few rows that carry the trusted dummy have skewed errors three times the others' size."""
    trusted = draw.dummies(1, 0.08)
    herd = draw.dummies(draw.design.instruments, 0.2)
    shock, noise = draw.normals(2)
    x = 3 * trusted[0] + 0.5 * herd.sum(axis=0) + 0.6 * shock + 0.8 * noise
    error = (np.exp(shock / 2) - np.exp(1 / 8)) * (1 + 2 * trusted[0])
    return _with_dummies(draw, trusted, herd, x, error)


def _spending(draw: _Drawer) -> _Study:
    """The error is zero in 70% of the rows, and log-normal in the rest."""
    trusted = draw.dummies(3, 0.05)
    herd = draw.dummies(draw.design.instruments, 0.1)
    need, size, noise = draw.normals(3)
    x = 1.5 * trusted.sum(axis=0) + 0.6 * herd.sum(axis=0) + 0.6 * need + 0.8 * noise
    return _with_dummies(draw, trusted, herd, x, (need > ndtri(0.7)) * np.exp(size))


def _rare_judges(draw: _Drawer) -> _Study:
    """Judges with 25 cases each, and an error that is an event of chance 10%."""
    count = draw.design.instruments
    judges = np.arange(draw.design.n) % count
    reform = draw.dummies(1, 0.1)
    risk, noise = draw.normals(2)
    x = np.linspace(-1, 1, count)[judges] + reform[0] + 0.6 * risk + 0.8 * noise
    herd = 1.0 * (judges == np.arange(count)[:, None])
    return _with_dummies(draw, reform, herd, x, _event(risk, 0.1))


def _villages(draw: _Drawer) -> _Study:
    """A programme reaches 12 of 60 weighted villages, and the error is an event of chance 8%."""
    village = np.arange(draw.design.n) % 60
    draw.grouped(village)
    programme = 1.0 * (village < 12)
    herd = draw.dummies(draw.design.instruments, 0.15)
    risk, noise = draw.normals(2)
    x = 2 * programme + 0.5 * herd.sum(axis=0) + 0.6 * risk + 0.8 * noise
    study = _with_dummies(draw, programme[None], herd, x, _event(risk, 0.08))
    study.columns = {"village": village, "weight": draw.rng.uniform(0.5, 2, draw.design.n)}
    study.sections["inference"] = {"cluster": "village", "weights": "weight"}
    return study


def _few(draw: _Drawer) -> _Study:
    return draw.basic((1, 0.16), 0.32, 0.5)


def _like_card(draw: _Drawer) -> _Study:
    """The strengths are like those in Card's data: the last is far the strongest, and invalid."""
    study = draw.basic((1, 0.08), 0.0, -0.3)
    strengths = np.resize([0.49, 0.06, 0.18, 0.11, 0.03], draw.design.instruments)[::-1]
    invalid = np.arange(draw.design.instruments)[::-1] < draw.design.invalid
    study.x += strengths @ (study.herd - draw.design.violation * np.outer(invalid, study.error))
    return study


def _borderline(draw: _Drawer) -> _Study:
    return draw.basic((1, 0.095), 0.03, 0.9)


def _missing_score(draw: _Drawer) -> _Study:
    """One uncertain instrument is missing where x is low."""
    study = draw.basic((1, 0.27), 0.18)
    study.herd[0, study.x + 0.5 * draw.normals(1)[0] < -0.6] = np.nan
    study.sections["instruments"] = {"missing": "zero"}
    return study


def _docket(draw: _Drawer, busy_share: float, load: float) -> tuple[Floats, Floats, Mask]:
    """Return the judges' dummies, and each case's leniency and whether its judge is a busy one."""
    count = draw.design.instruments
    is_busy = np.arange(count) >= (1 - busy_share) * count
    loads = np.where(is_busy, load, 1.0)
    ends = np.round(np.cumsum(loads) / loads.sum() * draw.design.n)
    judges = np.searchsorted(ends, np.arange(draw.design.n), "right")
    herd = 1.0 * (judges == np.arange(count)[:, None])
    return herd, draw.rng.standard_normal(count)[judges], is_busy[judges]


def _selected(draw: _Drawer, correlation: Floats | float) -> tuple[Floats, Floats]:
    """Return the outcome's error and the first stage's."""
    error, noise = draw.normals(2)
    return error, correlation * error + np.sqrt(1 - correlation**2) * noise


def _examiners(draw: _Drawer) -> _Study:
    """Selection on the error is stronger before the judges with few cases."""
    herd, leniency, is_busy = _docket(draw, 0.3, 6)
    error, shock = _selected(draw, np.where(is_busy, 0.2, 0.7))
    return _with_dummies(draw, herd[:0], herd, 1.0 * (0.3 * leniency + shock > 0), error)


def _two_courts(draw: _Drawer) -> _Study:
    """The busy judges form a court of their own, which rarely treats."""
    herd, leniency, is_busy = _docket(draw, 0.3, 6)
    error, shock = _selected(draw, 0.7)
    x = 1.0 * (0.3 * leniency - 1.5 * is_busy + shock > 0)
    study = _with_dummies(draw, herd[:0], herd, x, error)
    study.columns["court"] = 1 * is_busy
    study.sections["model"] = {"absorb": ["court"]}
    return study


def _caseloads(draw: _Drawer) -> _Study:
    """Most judges have six cases, with larger errors and more selection."""
    herd, leniency, is_busy = _docket(draw, 0.2, 40 / 6)
    error, shock = _selected(draw, np.where(is_busy, 0.2, 0.8))
    error = error * np.where(is_busy, 1, 1.5)
    return _with_dummies(draw, herd[:0], herd, 0.25 * leniency + shock, error)


def _stacked(draw: _Drawer) -> _Study:
    """Units share each period's shocks, and each unit's rows have an instrument of their own."""
    count = draw.design.instruments + 1
    period, unit = np.divmod(np.arange(draw.design.n), count)
    shock, common = draw.rng.standard_normal((2, period.max() + 1))[:, period]
    own, noise = 0.2 * draw.normals(2)
    instruments = shock * (unit == np.arange(count)[:, None])
    x = shock + 0.5 * (common + own) + noise
    study = _with_dummies(draw, instruments[:1], instruments[1:], x, common + own)
    study.columns["period"] = period
    study.sections["inference"] = {"cluster": "period"}
    return study


def _event(normal: Floats, chance: float) -> Floats:
    """Return whether a standard normal is in its upper tail, less the chance of that."""
    return (normal > ndtri(1 - chance)) - chance


def _chain(
    draw: _Drawer, effects: list[float], first_stage: float, endogeneity: float, n_controls: int
) -> _Study:
    """Correlate instruments and controls by 0.5^distance. The last valid instrument is trusted.

    The settings are those of Guo (2023) and of Windmeijer, Liang, Hartwig and Bowden (2021).
    """
    n_valid = draw.design.instruments - draw.design.invalid + 1
    (error, noise) = draw.normals(2)
    count = n_valid + len(effects)
    columns = draw.normals(count + n_controls)
    for position in range(1, len(columns)):
        columns[position] = 0.5 * columns[position - 1] + np.sqrt(0.75) * columns[position]
    instruments = columns[:count]
    controls = columns[count:] if n_controls else draw.normals(1)
    steps = np.arange(1, n_controls + 1) / 10
    x = first_stage * instruments.sum(axis=0) + (1 + steps) @ columns[count:]
    x += endogeneity * error + np.sqrt(1 - endogeneity**2) * noise
    error = error + draw.design.violation * np.array(effects) @ instruments[n_valid:]
    error += (_SLOPE + steps[1:]) @ columns[count + 1 :]
    study = _Study(
        x, error, instruments[[n_valid - 1]], np.delete(instruments, n_valid - 1, axis=0), controls
    )
    study.sections["instruments"] = {"violation": "direct"}
    return study


def _chain_s1(draw: _Drawer) -> _Study:
    return _chain(draw, [0.1, 0.1, -0.5, -1], 0.5, 0.8, 10)


def _chain_s2(draw: _Drawer) -> _Study:
    return _chain(draw, [0.1, 0.1, -1 / 3, -2 / 3, -1, -4 / 3], 0.5, 0.8, 10)


def _chain_ciiv(draw: _Drawer) -> _Study:
    return _chain(draw, [0.4] * 6 + [0.2] * 6, 0.4, 0.25, 0)


_DESIGNS: dict[str, Callable[[_Drawer], _Study]] = {
    each.__name__[1:]: each
    for each in (
        _several_valid,
        _common_factor,
        _shift_share,
        _crowded,
        _pairs,
        _same_direction,
        _relevant_invalid,
        _heavy_tails,
        _unequal_clusters,
        _few_clusters,
        _two_way,
        _weighted,
        _serial,
        _two_regressors,
        _counts,
        _hidden_control,
        _many_valid,
        _faint_family,
        _strongest_invalid,
        _judges,
        _rare_trusted,
        _rare_lone,
        _few_by_few,
        _persistent,
        _penalized_herd,
        _skewed_counts,
        _lottery,
        _noisy_few,
        _spending,
        _rare_judges,
        _villages,
        _few,
        _like_card,
        _examiners,
        _two_courts,
        _caseloads,
        _stacked,
        _borderline,
        _missing_score,
        _chain_s1,
        _chain_s2,
        _chain_ciiv,
    )
}


def draw_applied(design: AppliedDesign, rng: np.random.Generator) -> Draw:
    study = _DESIGNS[design.kind](_Drawer(design, rng))
    n_valid = design.instruments - design.invalid
    groups = {
        "w1": study.trusted,
        "w2": study.herd[:n_valid],
        "w3": study.herd[n_valid:],
        "c": study.controls,
    }
    names = {prefix: numbered(prefix, len(group)) for prefix, group in groups.items()}
    linear = 1 + _SLOPE * (study.x + study.controls[0]) + study.error
    data = pd.DataFrame(
        np.vstack(
            [linear if study.outcome is None else study.outcome, study.x, *groups.values()]
        ).T,
        columns=["y", "x", *(name for each in names.values() for name in each)],
    )
    listed = {prefix: [f"{prefix}_*"] * bool(each) for prefix, each in names.items()}
    spec: dict[str, dict[str, Any]] = {
        "model": {"outcome": "y", "endogenous": ["x"], "controls": listed["c"]},
        "instruments": {"valid": listed["w1"], "uncertain": listed["w2"] + listed["w3"]},
    }
    if design.families:
        herd = {"sound": listed["w2"], "doubtful": listed["w3"]}
        spec["instruments"]["uncertain"] = [
            {"family": name, "members": each} for name, each in herd.items() if each
        ]
    spec |= {name: spec.get(name, {}) | keys for name, keys in study.sections.items()}
    if not (design.trusted and len(study.trusted)):
        spec["instruments"]["uncertain"] += spec["instruments"].pop("valid")
        spec["inference"] = spec.get("inference", {}) | {"max_invalid": design.invalid}
    if design.meaning:
        spec["instruments"]["violation"] = design.meaning
    return Draw(
        pd.concat([data, pd.DataFrame(study.columns)], axis=1),
        spec,
        truth={"x": _SLOPE, "c_1": _SLOPE, "const": 1.0} | study.truth,
        targets=list(study.targets),
        invalid=names["w3"] * bool(design.violation),
        controls=names["c"] + names["w3"],
        oracle=(names["w1"] + names["w2"]) * design.kind.startswith("chain"),
    )
