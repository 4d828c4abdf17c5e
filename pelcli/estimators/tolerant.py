"""The tolerant estimate and interval, which hold if at most s uncertain moments are invalid.

inference/bounded_score.py gives an interval near one robust fit. This joins those of every fit
that s allows, falls back on PPEL where the herd adds nothing, and reads the counts off the curve.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pelcli.estimators.estimates import Estimates
from pelcli.inference.bounded_score import BoundedScore
from pelcli.inference.fitted import Fitted
from pelcli.inference.linearized import linearized
from pelcli.inference.robust_fit import Basin, Screen
from pelcli.inference.score_test import WHOLE_LINE, ConfidenceSet
from pelcli.progress import announce

# As shares of the herd: the s that are tabulated, and the default's margin beyond the fewest.
_GRID_SHARES = (0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 1)
_DEFAULT_SHARE = 0.2


@dataclass(frozen=True)
class Answer:
    """An estimate, NaN if there is none, and its set."""

    estimate: float
    region: ConfidenceSet
    uses_herd: bool

    @property
    def width(self) -> float:
        low, high = self.region.hull
        return high - low


_REFUTED = Answer(math.nan, ConfidenceSet([]), uses_herd=False)
_UNBOUNDED = Answer(math.nan, WHOLE_LINE, uses_herd=False)


@dataclass(frozen=True)
class Curve:
    """One parameter's answers for each s, in the user's units."""

    level: float
    max_violation: float
    answers: dict[int, Answer]


@dataclass(frozen=True)
class ParameterTolerance:
    """`breakdown` is the most s up to which the first curve leaves `hypothesis` out, if any."""

    name: str
    curves: list[Curve]
    hypothesis: float
    breakdown: int | None
    inversion: "Inversion"


@dataclass(frozen=True)
class Tolerance:
    """`counts` are the s to tabulate, and `headline` the one to show.

    `fewest_invalid` is the least s that the data allow, or None if they allow none.
    """

    parameters: list[ParameterTolerance]
    counts: list[int]
    headline: int
    fewest_invalid: int | None


def tolerant(fitted: Fitted, first_row: Estimates) -> Tolerance:
    """Answer for each parameter of main interest. `first_row` is PPEL's, or empty."""
    settings = fitted.spec.inference
    size = len(fitted.model.uncertain)
    announce("Finding the tolerant sets")
    sums = linearized(fitted)
    searches = [
        Search.of(Screen(sums, 1 - level, violation))
        for violation in dict.fromkeys(settings.max_violation)
        for level in dict.fromkeys(settings.levels)
    ]
    fewest = searches[0].fewest_invalid
    asked = asked_counts(settings.max_invalid or [], size)
    least = min(fewest, size)
    headline = asked[0] if asked else least + _rounded(_DEFAULT_SHARE * (size - least))
    grid = sorted({*_grid(size), least, headline})
    parameters = []
    for name in fitted.setup.focus:
        inversions = [Inversion.of(fitted, search, name, first_row) for search in searches]
        shown = [sorted({*grid, *asked}), *[asked or grid] * (len(inversions) - 1)]
        curves = [
            Curve(inversion.level, inversion.search.screen.violation, inversion.answers(counts))
            for inversion, counts in zip(inversions, shown, strict=True)
        ]
        hypothesis = settings.hypothesis.get(name, 0.0)
        breakdown = _breakdown(inversions[0], curves[0].answers, hypothesis)
        parameters.append(ParameterTolerance(name, curves, hypothesis, breakdown, inversions[0]))
    counts = list(dict.fromkeys(asked)) or grid
    return Tolerance(parameters, counts, headline, fewest if fewest <= size else None)


def asked_counts(max_invalid: Iterable[int | str], size: int) -> list[int]:
    return [
        _rounded(float(each[:-1]) * size / 100) if isinstance(each, str) else min(each, size)
        for each in max_invalid
    ]


def _rounded(count: float) -> int:
    return int(count + 1e-9)


def _grid(size: int) -> Iterable[int]:
    return range(size + 1) if size <= 10 else (_rounded(share * size) for share in _GRID_SHARES)


def _breakdown(inversion: "Inversion", answers: dict[int, Answer], hypothesis: float) -> int | None:
    """Bisect between the first row that holds the hypothesis and the row before it."""
    holding = [count for count, answer in answers.items() if hypothesis in answer.region]
    high = min(holding, default=max(answers) + 1)
    low = max((count for count in answers if count < high), default=-1)
    if low < inversion.search.fewest_invalid:
        return None
    while high - low > 1:
        counts = np.unique(np.linspace(low, high, 6)[1:-1].round()).astype(int).tolist()
        found = inversion.answers([count for count in counts if low < count < high])
        high = min((count for count in found if hypothesis in found[count].region), default=high)
        low = max((count for count in found if count < high), default=low)
    return low


@dataclass(frozen=True)
class Search:
    """The robust fits at one level and bound, and the fewest invalid moments that any θ needs."""

    screen: Screen
    basins: list[Basin]
    fewest_invalid: int

    @classmethod
    def of(cls, screen: Screen) -> "Search":
        basins = screen.basins()
        fewest = basins[0].n_needed
        # Only if the fit rejects most moments can the trusted ones alone point somewhere better.
        if screen.sums.n_trusted and 2 * fewest > screen.sums.n_uncertain:
            fewest = min(fewest, screen.fewest_by_trusted())
        return cls(screen, basins, fewest)


class Inversion:
    """One parameter's answers at one level and bound. Each depends on its own s alone.

    The user's value is `origin` + `unit` · δ, and `fallback` is the answer without the herd.
    """

    def __init__(self, search: Search, target: int, origin: float, unit: float, fallback: Answer):
        self.search = search
        self.target = target
        self.origin = origin
        self.unit = unit
        self.fallback = fallback
        self.level = round(1 - search.screen.size, 12)
        self._scores: dict[int, BoundedScore] = {}

    @classmethod
    def of(cls, fitted: Fitted, search: Search, name: str, first_row: Estimates) -> "Inversion":
        sums = search.screen.sums
        units = fitted.model.units
        index = fitted.model.parameters.names.index(name)
        fallback = _UNBOUNDED
        row = first_row.only([name])
        if row.names and row.std_errors[0] > 0:
            estimate = float(row.values[0])
            margin = float(row.margins(1 - search.screen.size)[0])
            fallback = Answer(
                estimate, ConfidenceSet([(estimate - margin, estimate + margin)]), False
            )
        target = sums.parameters.tolist().index(index)
        origin = float(units.user_theta(sums.theta)[index])
        return cls(search, target, origin, float(units.parameters.factor[index]), fallback)

    def under(self, search: Search) -> "Inversion":
        return Inversion(search, self.target, self.origin, self.unit, self.fallback)

    def answers(self, counts: Sequence[int]) -> dict[int, Answer]:
        """Join the intervals of every basin that s allows, up to the fallback's width."""
        found: dict[int, Answer] = {}
        for number, basin in enumerate(self.search.basins):
            centre = self.origin + self.unit * basin.position.delta[0, self.target]
            open_counts = [
                count
                for count in counts
                if count >= basin.n_needed
                and (count not in found or _may_grow(found[count], centre))
            ]
            for count, answer in self._in_basin(number, open_counts).items():
                found[count] = _joined(found[count], answer) if count in found else answer
        answers = {}
        for count in counts:
            answer = found.get(count, self.fallback)
            shorter = answer.uses_herd and answer.width < self.fallback.width
            answers[count] = answer if shorter else self.fallback
            if count < self.search.fewest_invalid:
                answers[count] = _REFUTED
        return answers

    def _score(self, number: int) -> "BoundedScore":
        if number not in self._scores:
            basin = self.search.basins[number]
            self._scores[number] = BoundedScore(self.search.screen, basin, self.target)
        return self._scores[number]

    def _in_basin(self, number: int, counts: list[int]) -> dict[int, Answer]:
        if not counts:
            return {}
        found = self.origin + self.unit * self._score(number).intervals(np.array(counts))
        return {
            count: Answer(estimate, ConfidenceSet([(low, high)]), uses_herd=True)
            if math.isfinite(low + high)
            else _UNBOUNDED
            for count, (estimate, low, high) in zip(counts, found.tolist(), strict=True)
        }


def _may_grow(answer: Answer, centre: float) -> bool:
    return answer.uses_herd and centre not in answer.region


def _joined(first: Answer, other: Answer) -> Answer:
    return replace(first, region=first.region | other.region) if other.uses_herd else _UNBOUNDED
