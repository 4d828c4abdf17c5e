"""Projecting the controls out of a linear model, and recovering their coefficients afterwards.

By Frisch, Waugh and Lovell, the other coefficients are those of the model in residuals. Fixed
effects, the constant and the largest categorical control go by demeaning, and the rest by QR.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices
from pelcli.design.sample import Sample, Sampling
from pelcli.design.terms import CONSTANT, Column, Term, Use, by_precedence, written_out
from pelcli.errors import counted, name_list
from pelcli.linalg.dense import binary_units, orthonormal, solve_upper
from pelcli.linalg.effects import FixedEffects, Span
from pelcli.linalg.factored import FactoredMatrix, Part
from pelcli.linalg.hat import Hat, nested
from pelcli.linalg.independence import TOLERANCE, independent_by_qr
from pelcli.linalg.matrix import DenseMatrix, Matrix, indicators

# Controls, the constant among them, stay moments up to _FEW, and never past _MANY.
_FEW = 8
_MANY = 25
_SLOW = 2e7
_ILL_CONDITIONED = 1e-3
_DEMEANING_ERROR = 1e-8
_AFFORDABLE = 2e10


@dataclass(frozen=True)
class ProjectedControls:
    """Their coefficients are `units` times `readout` (q, n) times the weighted y - x'θ.

    `on_constant` is what a constant of one would add to each. `lost` names the controls whose
    variance cannot be estimated. `slopes` (q, p + 1) are the coefficients of the regressors and
    then of the outcome, and `residual_unit` is the size of the model's unit of residual.
    """

    columns: list[Column]
    readout: Matrix
    units: Floats
    on_constant: Floats
    lost: list[str]
    slopes: Floats
    residual_unit: float = 1.0

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def only(self, chosen: Indices) -> "ProjectedControls":
        columns = [self.columns[position] for position in chosen]
        names = {column.name for column in columns}
        return replace(
            self,
            columns=columns,
            readout=self.readout.take(chosen),
            units=self.units[chosen],
            on_constant=self.on_constant[chosen],
            lost=[name for name in self.lost if name in names],
            slopes=self.slopes[chosen],
        )

    def coefficients(self, user_theta: Floats) -> Floats:
        return self.slopes @ np.append(-user_theta, 1.0)


def reason_to_project(controls: Sequence[Column], others: Sequence[Column], sample: Sample) -> str:
    """Say why these controls should not be moments, or return nothing if they may."""
    sampling = sample.sampling
    count = len(controls)
    n_valid = sum(column.term.use == Use.VALID for column in others)
    crowded = (count > _FEW and 8 * count > sampling.n_obs) or count + n_valid + 2 > sampling.n_obs
    if count > 1 and crowded:
        return f"too many for {counted(sampling.n_obs, sampling.unit)}"
    if count > _MANY or (count > _FEW and sampling.n_rows * count**2 > _SLOW):
        return "too many to fit quickly"
    if count <= 1:
        return ""
    intercept = controls[0].term.use == Use.CONSTANT
    modelled = [column for column in others if column.term.use >= Use.ENDOGENOUS]
    columns = written_out([*controls, *modelled], sample, intercept)
    independent = independent_by_qr(
        columns.values[:count], columns.rounding[:count], sampling.row_shares, columns.noise[:count]
    )
    if (~independent & (columns.noise[:count] ** 2 > TOLERANCE)).any():
        return "collinear but for rounding"
    basis, triangle = orthonormal(columns.values[:count][independent], sampling.row_shares)
    if np.linalg.svd(triangle, compute_uv=False).min(initial=1) < _ILL_CONDITIONED:
        return "nearly collinear"
    # A cell in which nothing varies, or which is one observation, has a moment of zero.
    left = columns.values[count:]
    left -= (left * sampling.row_shares) @ basis.T @ basis
    covariance = sum(sampling.gram(DenseMatrix(basis), each) for each in left)
    spread = np.linalg.eigvalsh(covariance)
    return "degenerate in some cell" if len(spread) and spread[0] < 1e-9 * spread[-1] else ""


def project(
    controls: Sequence[Column], absorbed: Sequence[Indices], sample: Sample
) -> tuple[Span, ProjectedControls, list[str]]:
    """Return the span of the controls and `absorbed` factors, their readout, and notes."""
    constant = [column for column in controls if column.term.use == Use.CONSTANT]
    dummies = _largest_factor(controls, bool(constant or absorbed))
    if absorbed:
        found = _demeaning_the_control(controls, dummies, absorbed, sample)
        return found or _project(controls, [], absorbed, sample)
    if dummies:
        assert dummies[0].cells is not None
        found = _project(controls, constant + dummies, [dummies[0].cells], sample)
        is_affordable = sample.sampling.n_rows * len(controls) ** 2 < _AFFORDABLE
        if _follows_the_spec(controls, dummies, found[1]) or not is_affordable:
            return found
    by_constant = [np.zeros(sample.sampling.n_rows, dtype=np.intp)] * len(constant)
    return _project(controls, constant, by_constant, sample)


def _demeaning_the_control(
    controls: Sequence[Column], dummies: list[Column], absorbed: Sequence[Indices], sample: Sample
) -> tuple[Span, ProjectedControls, list[str]] | None:
    """Let a control with far more levels than the effects change places with them.

    The span is the same. The effects become dummies, and go unreported with the constant.
    """
    n_effects = sum(int(codes.max()) + 1 for codes in absorbed)
    if len(dummies) <= max(_MANY, 2 * n_effects):
        return None
    assert dummies[0].cells is not None
    stand_in = Term(Use.CONSTANT, 1, (), ())
    effects = [
        Column(f"\0{number}:{level}", stand_in, codes, level)
        for number, codes in enumerate(absorbed)
        for level in range(1, codes.max() + 1)
    ]
    demeaned = [Column("\0", CONSTANT), *dummies]
    found = _project(controls, demeaned, [dummies[0].cells], sample, effects)
    # Effects that the dummies explain would instead have cost some of the dummies their place.
    needed = FixedEffects(absorbed, sample.sampling.by_row).rank + len(found[1].columns)
    return (
        found
        if found[0].rank == needed and _follows_the_spec(controls, dummies, found[1])
        else None
    )


def _follows_the_spec(
    controls: Sequence[Column], dummies: Sequence[Column], found: ProjectedControls
) -> bool:
    """Where controls overlap, the later ones must go, though demeaning puts the dummies first."""
    kept = set(found.names)
    dropped = (column for column in controls if column.name not in kept)
    return all(column.precedence > dummies[0].precedence for column in dropped)


def _largest_factor(controls: Sequence[Column], intercept: bool) -> list[Column]:
    """Return the most dummies of one term that, with the constant, cover all its cells."""
    by_term: dict[object, list[Column]] = {}
    for column in controls:
        if column.cells is not None and not column.term.numeric:
            by_term.setdefault(column.term, []).append(column)
    covering = [
        each
        for each in by_term.values()
        if each[0].cells is not None and len(each) + intercept > each[0].cells.max()
    ]
    return max(covering, key=len, default=[])


def _project(
    controls: Sequence[Column],
    demeaned: list[Column],
    factors: Sequence[Indices],
    sample: Sample,
    unreported: Sequence[Column] = (),
) -> tuple[Span, ProjectedControls, list[str]]:
    """`demeaned` are the controls that the one factor stands for. The `unreported` go first."""
    sampling = sample.sampling
    weights = sample.sampling.by_row
    effects = FixedEffects(factors, weights) if factors else None
    taken = {column.name for column in demeaned}
    dense = [*unreported, *by_precedence([each for each in controls if each.name not in taken])]
    columns = written_out(dense, sample, centred=bool(effects))
    residuals = columns.values.copy() if demeaned else columns.values
    if effects:
        effects.demean(residuals)
    floors = np.maximum(columns.noise, _DEMEANING_ERROR if len(factors) > 1 else 0.0)
    independent = independent_by_qr(residuals, columns.rounding, sampling.row_shares, floors)
    basis, triangle = orthonormal(residuals[independent], weights)
    loadings = solve_upper(triangle, np.eye(len(basis))) / columns.spread[independent, None]
    reported = [column for column, keep in zip(dense, independent, strict=True) if keep]
    span = Span(effects, basis, weights)
    on_constant = np.zeros(len(reported))

    lost = np.zeros(len(reported), dtype=bool)
    if effects and demeaned:
        levels = effects.factors[0]
        level_weights = effects.level_weights[0]
        demeaned, contrasts = _contrasts(demeaned, len(level_weights))
        means = indicators(levels, 1 / level_weights[levels])
        raw_means = (means @ (columns.values[independent] * weights).T) * columns.spread[
            independent
        ]
        through = -(contrasts @ (raw_means + columns.centre[independent])) @ loadings
        padded = sparse.vstack(
            [sparse.csr_array((len(reported), len(level_weights))), contrasts], "csr"
        )
        readout: Matrix = FactoredMatrix(
            [Part(padded, means)], None, np.vstack([loadings, through]), basis
        )
        reported = reported + demeaned
        on_constant = padded.sum(axis=1)
        lost = abs(padded) @ nested(levels, sampling.clusters) > 0
    else:
        readout = DenseMatrix(loadings @ basis)
    units = binary_units(np.sqrt(readout.squares().clip(0)))
    readout = readout.mixed(sparse.diags_array(1 / units, format="csr"))
    if len(basis):
        lost |= Hat.of(effects, basis, weights, sampling.clusters).unseen_share(readout) > 1e-9

    position = {column.name: at for at, column in enumerate(reported)}
    order = np.array([position[each.name] for each in controls if each.name in position], np.intp)
    unseen = [column.name for column, each in zip(reported, lost, strict=True) if each]
    found = ProjectedControls(
        reported, readout, units, on_constant, unseen, np.zeros((len(reported), 0))
    ).only(order)
    dropped = [column.name for column in controls if column.name not in position]
    absorbing = bool(unreported or (effects and not demeaned))
    return span, found, _notes(dropped, found.lost, absorbing, sampling)


def _contrasts(demeaned: list[Column], n_levels: int) -> tuple[list[Column], sparse.csr_array]:
    """Write the constant and the dummies in terms of the levels' own effects."""
    if demeaned[0].term.use != Use.CONSTANT:
        return demeaned, sparse.eye_array(n_levels, format="csr")
    demeaned = demeaned[:n_levels]  # Beside a constant, the last of a full set is redundant.
    cells = np.array([column.cell for column in demeaned[1:]], dtype=np.intp)
    (base,) = np.setdiff1d(np.arange(n_levels), cells)
    rows = np.arange(n_levels)
    signs = np.r_[1.0, np.ones(len(cells)), -np.ones(len(cells))]
    entries = (np.r_[rows, rows[1:]], np.r_[base, cells, np.full(len(cells), base)])
    return demeaned, sparse.csr_array((signs, entries), (n_levels, n_levels))


def _notes(dropped: list[str], lost: list[str], absorbing: bool, sampling: Sampling) -> list[str]:
    earlier = "the fixed effects and earlier controls" if absorbing else "earlier controls"
    notes = []
    if dropped:
        notes.append(
            f"Dropped {counted(len(dropped), 'control')}, constant or collinear with {earlier}: "
            f"{name_list(dropped, most=100)}."
        )
    if lost:
        notes.append(
            f"Some controls' effects each concern a single {sampling.unit}. Their variance cannot "
            f"be estimated, so there is no coefficient for {name_list(lost)}."
        )
    return notes


def with_slopes(
    controls: ProjectedControls, modelled: Sequence[Column], sample: Sample, centred: bool
) -> ProjectedControls:
    """Regress the other regressors and the outcome on the controls."""
    sampling = sample.sampling
    columns = written_out(modelled, sample, centred)
    slopes = controls.readout.dot(columns.values * sampling.by_row) * controls.units[:, None]
    return replace(
        controls, slopes=slopes * columns.spread + np.outer(controls.on_constant, columns.centre)
    )
