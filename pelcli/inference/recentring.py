"""Measuring a complete set's members against those of them that agree.

A judge who acts on the outcome moves every other judge's moment, since the moments are measured
from the mean of all. Taking the gross violators' moments out of the others' undoes that, whatever
the fixed effects. Every later step then reads the recentred moments.
"""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from pelcli.arrays import Floats, Indices, difference
from pelcli.design.columns import Design
from pelcli.errors import name_list
from pelcli.inference.regression import LinearMoments
from pelcli.inference.robust_fit import Position, Ratios, Screen

# In each round, only violators within this share of the largest are believed. The rest may be its
# echoes.
_NEAR_LARGEST = 0.7
_MOST_ROUNDS = 12
# Echoes can pull a fit far off, so the violators that this many fits choose are all tried.
_MOST_CHOICES = 4


def recentred(moments: LinearMoments, max_invalid: int | None) -> Design | None:
    """Return the design with its complete sets recentred, or None if none needs it.

    With `max_invalid`, no moment is trusted, and each round looks for the best θ anew.
    """
    current = _Recentring.of(moments, np.zeros(0, dtype=np.intp), max_invalid)
    for _ in range(_MOST_ROUNDS):
        if not (choices := current.choices()):
            break
        tried = [_Recentring.of(moments, each, max_invalid) for each in choices]
        current = min(tried, key=_Recentring.misfit)
    violators = current.violators
    if not len(violators):
        return None
    design = moments.mixed_design(_loadings(moments, violators), violators)
    names = name_list(design.names_at(moments.linearized.moments[violators]))
    note = (
        "Some instruments add up to a control, so a violation by one shows in all. The others are "
        f"therefore measured against one another, without {names}."
    )
    return replace(design, notes=(note,))


@dataclass(frozen=True)
class _Recentring:
    """The moments without the echoes of some `violators`, and their robust fits, the best first."""

    violators: Indices
    screen: Screen
    fits: Position

    @classmethod
    def of(
        cls, moments: LinearMoments, violators: Indices, max_invalid: int | None
    ) -> "_Recentring":
        sums = moments.linearized
        if len(violators):
            sums = sums.plus(_loadings(moments, violators), violators)
        screen = Screen(sums)
        if max_invalid is not None:
            return cls(violators, screen, screen.best_positions(max_invalid))
        return cls(violators, screen, reduce(add, (each.position for each in screen.basins())))

    def misfit(self) -> float:
        """Return the least sum of t², with the violators and all past the cut counted as at it."""
        sizes = np.minimum(np.abs(Ratios(self.screen.sums, self.fits).ratios), self.screen.cut)
        sizes[:, self.violators] = self.screen.cut
        return float((sizes**2).sum(axis=1).min())

    def choices(self) -> list[Indices]:
        """Return the violators with those that each fit would add; none if the best adds none."""
        found: dict[bytes, Indices] = {}
        for excesses in self.screen.excesses(Ratios(self.screen.sums, self.fits)):
            violators = np.union1d(self.violators, self._largest(excesses))
            if len(violators) > len(self.violators):
                found[violators.tobytes()] = violators
            if len(found) in (0, _MOST_CHOICES):
                break
        return list(found.values())

    def _largest(self, excesses: Floats) -> Indices:
        """Return each set's largest gross violators, as long as they stay under half of it."""
        assert self.screen.sums.constants
        found: list[int] = []
        for members in self.screen.sums.constants.sets:
            rest = difference(members, self.violators)
            rest = rest[np.argsort(-excesses[rest])]
            large = excesses[rest] > max(self.screen.cut, _NEAR_LARGEST * excesses[rest[0]])
            room = len(rest) - len(members) // 2 - 1
            found += rest[large][:room].tolist()
        return np.array(found, dtype=np.intp)


def _loadings(moments: LinearMoments, violators: Indices) -> Floats:
    """Return (K, f) loadings on the violators, after which each shows only its own effect."""
    constants = moments.linearized.constants
    assert constants
    same_set = (constants.membership @ constants.membership[violators].T).toarray()
    echoes = moments.echoes(violators) * same_set
    own = echoes[violators]
    echoes[violators] -= np.diag(own.diagonal())
    return -echoes @ np.linalg.inv(own)
