"""Columns that rest on very few observations, where empirical likelihood would break.

EL needs every valid moment to take both signs. A dummy for one row, or a fixed effect for one
cluster, gives a moment with a single nonzero term. A rare instrument may well have one sign.
"""

from dataclasses import replace

import numpy as np

from pelcli.arrays import Floats, Indices, blocks, damped_cholesky, solve_lower
from pelcli.design.collinearity import redundant
from pelcli.design.columns import Design
from pelcli.design.terms import RARE, Use
from pelcli.errors import counted, name_list

_WHOLLY = 1 - 1e-9


def local_directions(design: Design) -> Floats:
    """Return the combinations of the controls that are nonzero in one observation only.

    They are the rows of the result, orthonormal over the weighted rows of data.
    """
    sampling = design.sampling
    controls = sampling.root_weighted(design.values[: len(design.where(Use.CONSTANT, Use.CONTROL))])
    found = [np.zeros((0, len(controls)))]
    if not len(controls):
        return found[0]
    whiten = solve_lower(damped_cholesky(controls @ controls.T), np.eye(len(controls)))
    leverage = np.concatenate(
        [
            ((whiten @ controls[:, rows]) ** 2).sum(axis=0)
            for rows in blocks(sampling.n_rows, len(controls))
        ]
    )
    for observation in np.flatnonzero(sampling.totals(leverage[None])[0] > _WHOLLY):
        rows = [observation] if sampling.clusters is None else sampling.clusters == observation
        directions, shares, _ = np.linalg.svd(whiten @ controls[:, rows], full_matrices=False)
        found.append(directions[:, shares**2 > _WHOLLY].T @ whiten)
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
    involved, sampling = controls_in(design, directions), design.sampling
    basis = directions @ design.values[: directions.shape[1]]
    weighted = basis * sampling.row_weights(np.ones(sampling.n_obs))
    design = replace(design, values=design.values - (design.values @ weighted.T) @ basis)
    unit = "row" if sampling.clusters is None else "cluster"
    design = design.noting(
        f"Partialled out {counted(len(directions), 'control effect')} that each concern a single "
        f"{unit}. Their variance cannot be estimated, so there is no coefficient for "
        f"{name_list(involved)}."
    )
    design = design.without(redundant(design, Use.CONSTANT, Use.CONTROL))
    return replace(design, n_absorbed=len(directions)), involved


def rare_instruments(design: Design) -> Indices:
    """Return the valid instruments that leave their usual value in only a few observations."""
    sampling, valid = design.sampling, design.where(Use.VALID)

    rare = np.zeros(len(valid), dtype=bool)
    for part in blocks(len(valid), sampling.n_rows, at_least=1):
        columns = design.values[valid[part]]
        probes = np.sort(columns[:, :: max(sampling.n_rows // 101, 1)], axis=1)
        unusual = np.abs(columns - probes[:, probes.shape[1] // 2, None]) > 1e-9
        rare[part] = np.count_nonzero(sampling.totals(unusual.astype(float)), axis=1) < min(
            RARE, sampling.n_obs / 5
        )
    return valid[rare]
