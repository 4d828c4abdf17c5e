"""Columns that rest on very few observations, where empirical likelihood would break.

EL needs every valid moment to take both signs. A dummy for one row, or a fixed effect for one
cluster, gives a moment with a single nonzero term. A rare instrument may well have one sign.
"""

from dataclasses import replace

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.design.collinearity import redundant
from pelcli.design.columns import Design
from pelcli.design.terms import RARE, Use
from pelcli.errors import counted, name_list
from pelcli.linalg.dense import orthonormal, solve_upper
from pelcli.linalg.effects import Span
from pelcli.linalg.hat import WHOLLY


def local_directions(design: Design) -> Floats:
    """Return the combinations of the controls that are nonzero in one observation only.

    They are the rows of the result, orthonormal over the weighted rows of data.
    """
    sampling = design.sampling
    controls = design.values.block(design.where(Use.CONSTANT, Use.CONTROL))
    basis, triangle = orthonormal(controls, sampling.by_row)
    basis *= np.sqrt(sampling.by_row)
    found = [np.zeros((0, len(controls)))]
    for observation in np.flatnonzero(sampling.totals((basis**2).sum(axis=0)) > WHOLLY):
        rows = [observation] if sampling.clusters is None else sampling.clusters == observation
        directions, shares, _ = np.linalg.svd(basis[:, rows], full_matrices=False)
        found.append(solve_upper(triangle, directions[:, shares**2 > WHOLLY]).T)
    return np.vstack(found)


def controls_in(design: Design, directions: Floats) -> list[str]:
    """Name the user's controls that the directions involve."""
    controls = design.where(Use.CONSTANT, Use.CONTROL)
    loadings = directions.copy()
    # Centring moved part of every control into the constant.
    loadings[:, design.where(Use.CONSTANT)] -= (
        directions @ (design.centre / design.spread)[controls]
    )[:, None]
    relative = np.abs(loadings) / np.abs(directions).max(axis=1, keepdims=True)
    return design.names_at(controls[relative.max(axis=0, initial=0) > 1e-6])


def absorb_local_controls(design: Design) -> tuple[Design, list[str]]:
    """Partial those directions out of every column, which is what their moments demand.

    Return the design, and the controls whose coefficients have thereby lost their meaning.
    """
    directions = local_directions(design)
    if not len(directions):
        return design, []
    involved = controls_in(design, directions)
    sampling = design.sampling
    basis = directions @ design.values.block(design.where(Use.CONSTANT, Use.CONTROL))
    values = design.values.plus(-design.values.dot(basis * sampling.by_row), basis)
    earlier = design.removed.effects if design.removed else None
    design = replace(design, values=values, removed=Span(earlier, basis, sampling.by_row))
    unit = sampling.unit
    design = design.noting(
        f"Partialled out {counted(len(directions), 'control effect')} that each concern a single "
        f"{unit}. Their variance cannot be estimated, so there is no coefficient for "
        f"{name_list(involved)}."
    )
    return design.without(redundant(design, Use.CONSTANT, Use.CONTROL)), involved


def rare_instruments(design: Design) -> Indices:
    """Return the valid instruments that leave their usual value in only a few observations."""
    valid = design.where(Use.VALID)
    return valid[design.support[valid] < min(RARE, design.sampling.n_obs / 5)]
