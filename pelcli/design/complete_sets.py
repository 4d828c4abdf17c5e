"""Uncertain instruments that add up to a control: the dummies of a category, or shares.

Their moments then add up to zero, so one member's violation shows in all the others. Violations
within such a *complete set* are known only up to a constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices
from pelcli.design.sample import Sample
from pelcli.design.terms import Column
from pelcli.linalg.independence import independent_in_order
from pelcli.linalg.matrix import Matrix

# With two members there is one contrast, and no majority to find the constant by.
FEWEST_MEMBERS = 3
# More columns than this are not searched for sets within them, but only tried as one.
_MOST_SEARCHED = 1500
# Shares that were saved in single precision add up to within this share of their variance.
_EXPLAINED = 1e-9


@dataclass(frozen=True)
class CompleteSet:
    """`sizes` are the members' weighted totals, in the user's units.

    `violators` are those that were found to differ grossly from the rest.
    """

    members: Sequence[str]
    sizes: Floats
    violators: Sequence[str] = ()

    def can_single_out(self, n_accused: int, n_slopes: int) -> bool:
        """Say whether the other members agree on more than a constant and the slopes can fit.

        They must be a majority too. Otherwise it could as well be they who are at fault.
        """
        n_agreeing = len(self.members) - n_accused
        return n_agreeing > max(1 + n_slopes, n_accused)


def candidate_groups(columns: Sequence[Column], sample: Sample) -> list[Indices]:
    """Group the dummies of each categorical term, and all plain columns that lie in [0, 1]."""
    groups: dict[object, list[int]] = {}
    for position, column in enumerate(columns):
        term = column.term
        if not term.numeric:
            groups.setdefault(term, []).append(position)
        elif len(term.factors) == 1 and _is_share(sample.table.numeric(term.factors[0])):
            groups.setdefault("shares", []).append(position)
    return [np.array(group) for group in groups.values() if len(group) >= FEWEST_MEMBERS]


def complete_sets(
    columns: Sequence[Column], partialled: Matrix, spread: Floats, sample: Sample
) -> list[CompleteSet]:
    """Find the sets in one group, given its standardized columns' residuals on the controls."""
    sizes = _sizes(columns, sample)
    return [
        CompleteSet([columns[at].name for at in members], sizes[members])
        for members in _dependent_parts(partialled, sample)
        if _adds_up(partialled, spread * np.isin(partialled.every, members), sample)
    ]


def _is_share(values: Floats) -> bool:
    return bool(not ((values < 0) | (values > 1)).any())


def _sizes(columns: Sequence[Column], sample: Sample) -> Floats:
    weights = sample.sampling.by_row
    if columns[0].cells is not None:
        return np.bincount(columns[0].cells, weights)[[column.cell for column in columns]]
    shares = (sample.table.numeric(column.term.factors[0]) for column in columns)
    return np.array([np.nansum(each * weights) for each in shares])


def _dependent_parts(partialled: Matrix, sample: Sample) -> list[Indices]:
    """Split the columns into the groups that their exact dependencies tie together."""
    from scipy.sparse.csgraph import connected_components

    if len(partialled) > min(_MOST_SEARCHED, partialled.n_rows):
        return [partialled.every]
    gram = partialled.gram(partialled.every, np.sqrt(sample.sampling.row_shares))
    if independent_in_order(gram.copy()).all():
        return [partialled.every]
    values, vectors = np.linalg.eigh(gram)
    null = vectors[:, values < _EXPLAINED]
    tied = sparse.csr_array(np.abs(null @ null.T) > 1e-6)
    labels = connected_components(tied, directed=False)[1]
    large = np.flatnonzero(np.bincount(labels) >= FEWEST_MEMBERS)
    return [np.flatnonzero(labels == label) for label in large]


def _adds_up(partialled: Matrix, spread: Floats, sample: Sample) -> bool:
    left = partialled.combine(spread) ** 2 @ sample.sampling.row_shares
    return bool(left < _EXPLAINED * (spread @ spread))
