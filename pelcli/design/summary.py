"""Standing in for valid instruments that are too many for the observations.

EL cannot impose nearly as many moments as there are observations. One instrument for each
endogenous regressor then stands for them: its fit on all of them, from the other observations
alone. Leaving its own out spares that instrument the bias of 2SLS with many instruments.
"""

from dataclasses import replace

import numpy as np

from pelcli.design.columns import Design
from pelcli.design.terms import KEYS, Column, Term, Use
from pelcli.errors import DataError, counted, name_list
from pelcli.linalg.dense import orthonormal
from pelcli.linalg.ridge import RidgeKernel


def summarize_valid(design: Design, most_valid_share: float) -> Design:
    """Add the stand-ins if they are needed, as columns with no factors and the use ASSUMED.

    Where 2SLS can still be computed, it keeps the valid instruments themselves.
    """
    sampling = design.sampling
    valid = design.where(Use.VALID)
    endogenous = design.where(Use.ENDOGENOUS)
    controls = design.where(Use.CONSTANT, Use.CONTROL)
    crowded = len(valid) > max(most_valid_share * sampling.n_obs, 2 * len(endogenous))
    impossible = len(controls) + len(valid) + 2 > sampling.n_obs
    if not (0 < len(endogenous) < len(valid) and (crowded or impossible)):
        return design
    weights = sampling.by_row
    basis = orthonormal(design.values.block(controls), sampling.by_row)[0]
    both = design.values.plus(-design.values.dot(basis * weights), basis)
    try:
        kernel = RidgeKernel(
            both.take(valid),
            np.ones(len(valid)),
            len(valid) / sampling.n_obs,
            weights,
            sampling.clusters,
        )
    except np.linalg.LinAlgError as error:
        raise DataError(
            f"the trusted instruments cannot be combined: {error}.", KEYS[Use.VALID]
        ) from None
    # The leave-out fit still shares the controls' errors, unless they are removed again.
    fitted = np.array([kernel.leaving_out(column) for column in both.block(endogenous)])
    fitted -= fitted * weights @ basis.T @ basis
    if design.removed:
        design.removed.remove(fitted)
    spread = np.maximum(np.sqrt(fitted**2 @ sampling.row_shares), 1e-100)

    names = [f"fitted[{name}]" for name in design.names_at(endogenous)]
    uses = design.uses.copy()
    if no_two_stage := len(controls) + len(valid) + design.n_absorbed + 2 > sampling.n_rows:
        uses[valid] = Use.ASSUMED
    use = Use.VALID if no_two_stage else Use.ASSUMED
    added = [Column(name, Term(use, -1, (), ())) for name in names]
    design = replace(design, uses=uses).adding(
        added, fitted / spread[:, None], spread * design.spread[endogenous]
    )
    return design.noting(
        f"{counted(len(valid), 'trusted instrument')} are too many for EL to impose on "
        f"{counted(sampling.n_obs, sampling.unit)}, so they are treated as assumed. In their place "
        f"stands {name_list(names)}: a regressor's fit on them, leaving out its own "
        f"{sampling.unit}." + (" 2SLS and the diagnostics use that too." if no_two_stage else "")
    )
