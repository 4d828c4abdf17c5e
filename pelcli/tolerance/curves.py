"""Each parameter's answers as s grows, in the user's units, and the two counts."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.confidence_set import WHOLE_LINE, ConfidenceSet
from pelcli.tolerance.inverse import Inverse
from pelcli.tolerance.scan import Scan
from pelcli.tolerance.sums import Sums

# As shares of the uncertain sums: the s that are tabulated, and the default's margin.
_GRID_SHARES = ("0%", "2%", "5%", "10%", "20%", "30%", "50%", "100%")
_DEFAULT_SHARE = 0.2
# Up to this many uncertain sums, every s is tabulated.
_FEW = 10
# The counts that one round of a search tries.
_TRIALS = 8


class Settings(NamedTuple):
    """What the user asked for. The first of each is the headline."""

    levels: Sequence[float]
    max_invalid: Sequence[int | str] | None
    max_violation: Sequence[float]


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
    """The answers at some counts, for one level and one bound on the other violations."""

    level: float
    max_violation: float
    answers: dict[int, Answer]


@dataclass(frozen=True)
class ParameterTolerance:
    """One target's curves, and what is read off the first.

    `breakdown` is the most s up to which every answer lies on one side of the hypothesis, if any
    does. `least` is s* at some rising `values`, or -1 where the test passes at no s that was tried.
    """

    target: Target
    curves: list[Curve]
    breakdown: int | None
    values: Floats
    least: Indices


@dataclass(frozen=True)
class Tolerance:
    """`counts` are the s to tabulate, and `headline` the one to show: the user's, or the `default`.

    `fewest_invalid` is the least s that the data allow, or None if they allow none.
    `best_theta` is the θ that then fits best, and `scan` is the first one made.
    """

    parameters: list[ParameterTolerance]
    counts: list[int]
    headline: int
    default: int
    fewest_invalid: int | None
    best_theta: Floats
    scan: Scan

    @property
    def using_herd(self) -> list[str]:
        """Name the parameters whose headline answer rests on the uncertain sums."""
        shown = ((each, each.curves[0].answers[self.headline]) for each in self.parameters)
        return [each.target.name for each, answer in shown if answer.uses_herd]

    def only(self, names: Sequence[str]) -> "Tolerance":
        by_name = {each.target.name: each for each in self.parameters}
        return replace(self, parameters=[by_name[name] for name in names])


class Answers:
    """One target's answers at any count, from `fewest` on."""

    def __init__(self, target: Target, scan: Scan, fewest: int | None):
        self.target = target
        self.fewest = fewest
        self.n_uncertain = scan.sums.n_uncertain
        self.trusted = target.trusted(round(1 - scan.size, 12))
        first = self.n_uncertain if fewest is None or target.parameter is None else fewest
        self._inverse = Inverse(scan, first)
        self._sets: dict[int, Answer] = {}

    @property
    def first_not_empty(self) -> int:
        """Return the least count at which some value passes the whole test."""
        return int(self._inverse.least.min()) if len(self._inverse.plan.counts) else 0

    def at(self, counts: Iterable[int]) -> dict[int, Answer]:
        """Return the test's inverse where it is shorter than the trusted answer, and else that."""
        counts = list(counts)
        self._invert(counts)
        return {count: self._answer(count) for count in counts}

    def _invert(self, counts: Iterable[int]) -> None:
        target = self.target
        for count, found in self._inverse.sets(sorted(set(counts) - self._sets.keys())).items():
            region = found.region.scaled(target.unit, target.origin)
            estimate = target.origin + target.unit * found.estimate
            self._sets[count] = Answer(estimate, region, uses_herd=True)

    def _answer(self, count: int) -> Answer:
        if self.fewest is None or count < self.fewest:
            return _REFUTED
        own = self._sets.get(count, self.trusted)
        is_informative = self.trusted.region == WHOLE_LINE != own.region
        return (
            own if own.region.width < self.trusted.region.width or is_informative else self.trusted
        )

    @cached_property
    def _at_hypothesis(self) -> tuple[float, int]:
        """Return the hypothesis in the sums' units, and the least s at which it passes."""
        value = (self.target.hypothesis - self.target.origin) / self.target.unit
        least = self._inverse.least_at(np.array([value]), self._inverse.plan.counts[-1:])
        return value, int(least[0])

    def near_breakdown(self) -> list[int]:
        """Return the counts at which the set probably first reaches the hypothesis, or just not."""
        if not len(self._inverse.plan.counts):
            return []
        _, least = self._at_hypothesis
        return [least - 1, least]

    def breakdown(self) -> int | None:
        """Return the last count up to which every answer lies on one side of the hypothesis.

        The sets are nested until the trusted answer takes over. So the run can break only once
        among them, and once more there.
        """

        def side_of(answer: Answer) -> int:
            return answer.region.side_of(self.target.hypothesis)

        if self.fewest is None or not (side := side_of(self.at([self.fewest])[self.fewest])):
            return None
        last = self._last_count(lambda count: side_of(self._sets[count]) == side)
        if self.at([last + 1])[last + 1].uses_herd:
            return last
        if side_of(self.trusted) == side:
            return self.n_uncertain
        return self._last_count(lambda count: count <= last and self._answer(count).uses_herd)

    def _last_count(self, holds: Callable[[int], bool]) -> int:
        """Search the plan's counts for the last at which something holds that then stops."""
        low = (self.fewest or 0) - 1
        high = int(self._inverse.plan.counts.max(initial=low)) + 1
        while high - low > 1:
            known = [count for count in self._sets if low < count < high]
            if not known:
                self._invert(np.linspace(low + 1, high - 1, _TRIALS).round().astype(int).tolist())
            low = max(filter(holds, known), default=low)
            high = min((count for count in known if count > low), default=high)
        return low

    def least_invalid(self) -> tuple[Floats, Indices]:
        """Return the scan's values in the user's units, with s* at each, or -1 if unknown.

        The hypothesis is among them, so that a figure shows the breakdown count exactly.
        """
        values = self._inverse.scan.grid
        least = self._inverse.least
        planned = self._inverse.plan.counts
        if len(planned) and values[0] < self._at_hypothesis[0] < values[-1]:
            value, own = self._at_hypothesis
            place = np.searchsorted(values, value)
            # Below both of its neighbours, it would be in a piece that the sets leave out.
            own = max(own, least[place - 1 : place + 1].min())
            values = np.insert(values, place, value)
            least = np.insert(least, place, own)
        least = np.where(np.isin(least, planned), np.maximum(least, self.fewest or 0), -1)
        # The inside of a flat stretch says nothing that its ends do not.
        steps = np.diff(least, prepend=-1, append=-1) != 0
        kept = steps[:-1] | steps[1:]
        return self.target.origin + self.target.unit * values[kept], least[kept]


def tolerate(
    sums: Sums,
    start: Floats,
    targets: Sequence[Target],
    settings: Settings,
    n_called_invalid: Callable[[Sequence[Answer]], int] = lambda answers: 0,
) -> Tolerance:
    """Answer at each level and bound. The sums' allowances are for a `max_violation` of one.

    `n_called_invalid` counts the sums that another test calls invalid, given each target's answer
    at some s. The default s is never below that.
    """
    pairs = [
        (level, bound)
        for bound in dict.fromkeys(settings.max_violation)
        for level in dict.fromkeys(settings.levels)
    ]
    scans = [[scan_for(each, sums, start, *pair) for each in targets] for pair in pairs]
    first, *others = (answers_for(targets, each) for each in scans)
    size = sums.n_uncertain
    fewest = first[0].fewest
    least = size if fewest is None else fewest

    default = least + math.ceil(_DEFAULT_SHARE * (size - least) - 1e-9)
    if not sums.n_trusted:
        default = max(min(default, size - len(start)), least)
    asked = asked_counts(settings.max_invalid or [], size)
    tabulated = range(size + 1) if size <= _FEW else asked_counts(_GRID_SHARES, size)
    for each in first:
        # One pass finds the ends of all the sets that are likely to be wanted.
        each.at({*tabulated, *asked, least, default, *each.near_breakdown()})
    while default < n_called_invalid([each.at([default])[default] for each in first]):
        default += 1
    grid = sorted({*tabulated, least, default})

    parameters = []
    for number, own in enumerate(first):
        curves = [Curve(*pairs[0], own.at(sorted({*grid, *asked})))]
        for pair, further in zip(pairs[1:], others, strict=True):
            curves.append(Curve(*pair, further[number].at(asked or grid)))
        parameters.append(
            ParameterTolerance(own.target, curves, own.breakdown(), *own.least_invalid())
        )
    counts = list(dict.fromkeys(asked)) or grid
    headline = asked[0] if asked else default
    best_theta = -sums.basis(targets[0].parameter or 0) @ scans[0][0].best.points[0, 1:]
    return Tolerance(parameters, counts, headline, default, fewest, best_theta, scans[0][0])


def answers_for(targets: Sequence[Target], scans: Sequence[Scan]) -> list[Answers]:
    """Give all the targets one `fewest`: the least that any scan allows with no set empty."""
    allowed = [each.fewest_invalid for each in scans if each.fewest_invalid is not None]
    fewest = min(allowed, default=None)
    found = [Answers(*each, fewest) for each in zip(targets, scans, strict=True)]
    if fewest is not None:
        fewest = max(fewest, *(each.first_not_empty for each in found))
        for each in found:
            each.fewest = fewest
    return found


def scan_for(target: Target, sums: Sums, start: Floats, level: float, bound: float) -> Scan:
    """Scan one target, at one level and one `max_violation`."""
    bounded = replace(sums, allowance=sums.allowance * bound)
    return Scan(*bounded.targeting(target.parameter or 0, start), 1 - level)


def asked_counts(max_invalid: Iterable[int | str], size: int) -> list[int]:
    """Turn the spec's counts and shares into counts. A share, such as "20%", is rounded down."""
    return [
        int(float(each[:-1]) * size / 100 + 1e-9) if isinstance(each, str) else min(each, size)
        for each in max_invalid
    ]
