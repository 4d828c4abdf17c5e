"""Measuring a complete set's members against those of them that agree.

A judge who acts on the outcome moves every other judge's moment, since the moments are measured
from the mean of all. Taking the gross violators' moments out of the others' undoes that, whatever
the fixed effects. Every later step then reads the recentred moments.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices
from pelcli.design.columns import Design
from pelcli.inference.fitted import Fitted
from pelcli.inference.sums import InstrumentSums, regression_sums
from pelcli.tolerance.rejection import gross_cut, trimmed_squares
from pelcli.tolerance.scan import Scan

# In each round, only violators within this share of the largest are believed. The rest may be its
# echoes.
_NEAR_LARGEST = 0.7
_MOST_ROUNDS = 12
_SIZE = 0.05
# Echoes can pull a fit far off, so the violators that this many fits choose are all tried.
_MOST_CHOICES = 4


def recentred(fitted: Fitted, max_invalid: int | None) -> Design | None:
    """Return the design with its complete sets recentred, or None if none needs it.

    With `max_invalid`, no moment is trusted, and each round looks for the best θ anew.
    """
    sums = regression_sums(fitted)
    assert sums.constants
    sets = list(map(np.array, sparse.lil_array(sums.constants.membership.T).rows))
    current = _Recentring.of(fitted, sums, np.zeros(0, dtype=np.intp), max_invalid)
    for _ in range(_MOST_ROUNDS):
        if not (choices := current.choices(sets)):
            break
        tried = [_Recentring.of(fitted, sums, each, max_invalid) for each in choices]
        current = min(tried, key=_Recentring.misfit)
    violators = current.violators
    if not len(violators):
        return None
    design = _mixed_design(fitted, sums, violators)
    found = set(design.names_at(sums.moments[violators]))
    marked = [
        replace(each, violators=[name for name in each.members if name in found])
        for each in design.complete_sets
    ]
    return replace(design, complete_sets=marked)


@dataclass(frozen=True)
class _Recentring:
    """The moments without some `violators`' echoes: their `sizes` at each θ, the best first."""

    violators: Indices
    sizes: Floats
    cut: float

    @classmethod
    def of(
        cls, fitted: Fitted, sums: InstrumentSums, violators: Indices, max_invalid: int | None
    ) -> "_Recentring":
        if len(violators):
            sums = sums.plus(_loadings(fitted, sums, violators), violators)
        exact = replace(sums.as_sums(), allowance=0 * sums.reach)
        scan = Scan(*exact.targeting(0, np.zeros(len(sums.values) - 1)), _SIZE)
        cut = gross_cut(scan.sums, _SIZE)
        sizes = scan.fits[0].sizes
        if max_invalid is None:
            loss = (np.where(scan.sums.is_uncertain, sizes.clip(max=cut), sizes) ** 2).sum(axis=1)
        else:
            count = min(max_invalid, exact.n_uncertain - 1)
            loss = trimmed_squares(exact, sizes)[:, count]
        beside = np.pad(loss, 1, constant_values=np.inf)
        minima = np.flatnonzero((loss <= beside[:-2]) & (loss <= beside[2:]))
        return cls(violators, sizes[minima[np.argsort(loss[minima])]], cut)

    def misfit(self) -> float:
        """Return the least sum of t², with the violators and all past the cut counted as at it."""
        sizes = np.minimum(self.sizes, self.cut)
        sizes[:, self.violators] = self.cut
        return float((sizes**2).sum(axis=1).min())

    def choices(self, sets: list[Indices]) -> list[Indices]:
        """Return the violators with those that each fit would add; none if the best adds none."""
        found: dict[tuple[int, ...], Indices] = {}
        for sizes in self.sizes:
            violators = np.concatenate(
                [self.violators, *(self._largest(sizes, each) for each in sets)]
            )
            violators.sort()
            if len(violators) > len(self.violators):
                found[tuple(violators)] = violators
            if len(found) in (0, _MOST_CHOICES):
                break
        return list(found.values())

    def _largest(self, sizes: Floats, members: Indices) -> Indices:
        """Return a set's largest gross violators, as long as they stay under half of it."""
        rest = np.setdiff1d(members, self.violators)
        rest = rest[np.argsort(-sizes[rest])]
        large = sizes[rest] > max(self.cut, _NEAR_LARGEST * sizes[rest[0]])
        return rest[large][: len(rest) - len(members) // 2 - 1]


def _mixed_design(fitted: Fitted, sums: InstrumentSums, violators: Indices) -> Design:
    """Return the design whose moments gain the loadings times the violators'."""
    design = fitted.regression.design
    placed = np.zeros((len(design.values), len(violators)))
    placed[sums.moments] = _loadings(fitted, sums, violators)
    sources = fitted.regression.partialled(sums.moments[violators])
    design = replace(design, values=design.values.plus(placed, sources.block(sources.every)))
    if design.direct_slopes is None:
        return design
    spread = design.spread[fitted.model.uncertain, None]
    slopes = design.direct_slopes / spread
    slopes = slopes + placed[fitted.model.uncertain] @ slopes[violators - sums.n_trusted]
    return replace(design, direct_slopes=slopes * spread)


def _echoes(fitted: Fitted, sums: InstrumentSums, violators: Indices) -> Floats:
    """Return (K, f): what a direct effect of each violator adds to every sum."""
    design = fitted.regression.design
    if design.direct_slopes is None:
        return sums.columns.dot(sums.columns.block(violators) * fitted.sampling.by_row)
    # A coefficient is measured from its set's weighted mean, which a direct effect moves.
    shares = {
        name: share
        for each in design.complete_sets
        for name, share in zip(each.members, each.sizes / each.sizes.sum(), strict=True)
    }
    of_mean = [shares[name] for name in design.names_at(sums.moments[violators])]
    own = np.equal.outer(np.arange(len(sums.moments)), violators)
    return (own - np.array(of_mean)) / design.spread[sums.moments, None]


def _loadings(fitted: Fitted, sums: InstrumentSums, violators: Indices) -> Floats:
    """Return (K, f) loadings on the violators, after which each shows only its own effect."""
    assert sums.constants
    membership = sparse.csr_array(sums.constants.membership)
    same_set = (membership @ membership[violators].T).toarray()
    echoes = _echoes(fitted, sums, violators) * same_set
    own = echoes[violators]
    echoes[violators] -= np.diag(own.diagonal())
    return -echoes @ np.linalg.inv(own)
