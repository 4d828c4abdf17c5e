"""Each parameter's answers as s grows, in the user's units, and the two counts."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pelcli.arrays import Floats
from pelcli.confidence_set import WHOLE_LINE, ConfidenceSet
from pelcli.tolerance.inverse import Scan
from pelcli.tolerance.sums import Sums

# As shares of the uncertain sums: the s that are tabulated, and the default's margin.
_GRID_SHARES = ("0%", "2%", "5%", "10%", "20%", "30%", "50%", "100%")
_DEFAULT_SHARE = 0.2
# Up to this many uncertain sums, every s is tabulated.
_FEW = 10


@dataclass(frozen=True)
class Answer:
    """An estimate, NaN if there is none, and its set."""

    estimate: float
    region: ConfidenceSet
    uses_herd: bool = False


UNBOUNDED = Answer(math.nan, WHOLE_LINE)
_REFUTED = Answer(math.nan, ConfidenceSet([]))


@dataclass(frozen=True)
class Target:
    """The user's value is `origin` + `unit` times the sums' `parameter`.

    `trusted` gives the trusted sums' own answer at any level. That is all there is to say of a
    target with no `parameter`, on which the sums do not depend.
    """

    name: str
    parameter: int | None
    hypothesis: float
    origin: float = 0.0
    unit: float = 1.0
    trusted: Callable[[float], Answer] = lambda level: UNBOUNDED


@dataclass(frozen=True)
class Curve:
    level: float
    max_violation: float
    answers: dict[int, Answer]


@dataclass(frozen=True)
class ParameterTolerance:
    """`breakdown` is the most s at which the first curve leaves the hypothesis out, if any."""

    target: Target
    curves: list[Curve]
    breakdown: int | None


@dataclass(frozen=True)
class Tolerance:
    """`counts` are the s to tabulate, and `headline` the one to show: the user's, or the `default`.

    `fewest_invalid` is the least s that the data allow, or None if they allow none. `scan` is the
    first one made.
    """

    parameters: list[ParameterTolerance]
    counts: list[int]
    headline: int
    default: int
    fewest_invalid: int | None
    scan: Scan

    @property
    def using_herd(self) -> list[str]:
        """Name the parameters whose headline answer rests on the uncertain sums."""
        shown = ((each, each.curves[0].answers[self.headline]) for each in self.parameters)
        return [each.target.name for each, answer in shown if answer.uses_herd]

    def only(self, names: Sequence[str]) -> "Tolerance":
        by_name = {each.target.name: each for each in self.parameters}
        return replace(self, parameters=[by_name[name] for name in names])


def tolerate(
    sums: Sums,
    start: Floats,
    targets: Sequence[Target],
    levels: Iterable[float],
    max_invalid: Iterable[int | str],
    max_violation: Iterable[float],
) -> Tolerance:
    """Answer at each level and bound. The sums' allowances are for a `max_violation` of one."""
    settings = [
        (level, bound) for bound in dict.fromkeys(max_violation) for level in dict.fromkeys(levels)
    ]
    scans = [[scan_for(each, sums, start, *setting) for setting in settings] for each in targets]
    found = [each[0].fewest_invalid for each in scans]
    fewest = min((each for each in found if each is not None), default=None)
    size = sums.n_uncertain
    least = size if fewest is None else fewest
    asked = asked_counts(max_invalid, size)
    default = least + math.ceil(_DEFAULT_SHARE * (size - least) - 1e-9)
    tabulated = range(size + 1) if size <= _FEW else asked_counts(_GRID_SHARES, size)
    grid = sorted({*tabulated, least, default})

    parameters = []
    for target, (first, *others) in zip(targets, scans, strict=True):
        # Another target's scan may have come upon a θ that needs fewer.
        known = answers(target, first, sorted({*grid, *asked}), fewest)
        curves = [Curve(*settings[0], known)]
        for setting, scan in zip(settings[1:], others, strict=True):
            curves.append(
                Curve(*setting, answers(target, scan, asked or grid, scan.fewest_invalid))
            )
        parameters.append(
            ParameterTolerance(target, curves, _breakdown(target, first, known, fewest))
        )
    counts = list(dict.fromkeys(asked)) or grid
    headline = asked[0] if asked else default
    return Tolerance(parameters, counts, headline, default, fewest, scans[0][0])


def scan_for(target: Target, sums: Sums, start: Floats, level: float, bound: float) -> Scan:
    bounded = replace(sums, allowance=sums.allowance * bound)
    return Scan(*bounded.targeting(target.parameter or 0, start), 1 - level)


def asked_counts(max_invalid: Iterable[int | str], size: int) -> list[int]:
    """A share, such as "20%", is rounded down."""
    return [
        int(float(each[:-1]) * size / 100 + 1e-9) if isinstance(each, str) else min(each, size)
        for each in max_invalid
    ]


def answers(
    target: Target, scan: Scan, counts: Sequence[int], fewest: int | None
) -> dict[int, Answer]:
    """Take the test's inverse where that is shorter than the trusted sums' own answer."""
    trusted = target.trusted(round(1 - scan.size, 12))
    found = {count: _REFUTED if fewest is None or count < fewest else trusted for count in counts}
    least = scan.sums.n_uncertain if scan.fewest_invalid is None else scan.fewest_invalid
    open_counts = [each for each in counts if least <= each < scan.sums.n_uncertain]
    if not open_counts or target.parameter is None:
        return found
    for count, (estimate, region) in scan.inverted(np.array(open_counts)).items():
        region = region.scaled(target.unit, target.origin)
        is_informative = trusted.region == WHOLE_LINE != region
        if region.width < trusted.region.width or is_informative:
            estimate = target.origin + target.unit * estimate if region.pieces else math.nan
            found[count] = Answer(estimate, region, uses_herd=True)
    return found


def _breakdown(
    target: Target, scan: Scan, known: dict[int, Answer], fewest: int | None
) -> int | None:
    """Search between the last count whose answer leaves the hypothesis out, and the next."""

    def last_excluding(found: dict[int, Answer], default: int) -> int:
        regions = {count: each.region for count, each in found.items() if each.region.pieces}
        excluding = (count for count in regions if target.hypothesis not in regions[count])
        return max(excluding, default=default)

    if (low := last_excluding(known, -1)) < 0:
        return None
    high = min((count for count in known if count > low), default=low)
    while high - low > 1:
        between = {round(each) for each in np.linspace(low, high, 6).tolist()} - {low, high}
        low = last_excluding(answers(target, scan, sorted(between), fewest), low)
        high = min((count for count in between if count > low), default=high)
    return low
