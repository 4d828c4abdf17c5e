"""From a spec and a table to a model that is ready to fit."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from pelcli.arrays import Floats
from pelcli.design.columns import Design
from pelcli.errors import DataError, ModelError, SpecError, counted, name_list
from pelcli.models.dynamic_panel import set_up_dynamic
from pelcli.models.linear_iv import linear_model, set_up_linear
from pelcli.models.nonlinear_iv import set_up_nonlinear
from pelcli.models.panel_decay import set_up_panel
from pelcli.models.poisson_iv import set_up_poisson
from pelcli.models.protocol import MomentModel, NonFiniteMomentsError, Role
from pelcli.models.sampled import under_sampling
from pelcli.models.setup import Setup
from pelcli.models.shifted import ShiftedModel
from pelcli.models.targets import resolve_targets
from pelcli.models.user_model import set_up_user_model
from pelcli.reading.table import Table
from pelcli.spec import models as sections
from pelcli.spec.rule import Rule
from pelcli.spec.schema import Spec


def build_setup(spec: Spec, table: Table) -> Setup:
    """Build the model that the spec describes, and check that it can be fitted."""
    match section := spec.model:
        case sections.LinearIVSection():
            setup = set_up_linear(spec, section, table)
        case sections.PoissonIVSection():
            setup = set_up_poisson(spec, section, table)
        case sections.NonlinearIVSection():
            setup = set_up_nonlinear(spec, section, table)
        case sections.SystemSection():
            from pelcli.models.system_setup import set_up_system  # It imports sympy.

            setup = set_up_system(spec, section, table)
        case sections.PanelDecaySection():
            setup = set_up_panel(spec, section, table)
        case sections.DynamicPanelSection():
            setup = set_up_dynamic(spec, section, table)
        case _:
            assert isinstance(section, sections.RegisteredSection)
            setup = set_up_user_model(spec, section, table)
    model = _wrapped(setup.model, setup, spec)
    setup = replace(setup, model=model)
    _require_enough_valid(model, spec)
    if not model.is_linear:
        start = _usable_start(model)
        setup = replace(setup, starting_jacobian_error=setup.jacobian_error(start))
        setup = _with_fewer_valid(setup, start, spec.rule.most_valid_share)
    elif setup.panel:
        setup = _with_fewer_valid(setup, model.parameters.starts[0], spec.rule.most_valid_share)
    if setup.model.n_obs < (n_valid := len(setup.model.valid)) + 2:
        unit = setup.sampling.unit
        raise DataError(
            f"Too few {unit}s: {counted(n_valid, 'trusted moment')} need at least {n_valid + 2} "
            f"{unit}s, and there are {model.n_obs:,}. Use more data, or fewer controls and trusted "
            "moments."
        )
    setup = replace(setup, targets=resolve_targets(spec.inference, setup))
    return replace(setup, focus=[*_targeted_controls(spec, setup), *setup.focus])


def _targeted_controls(spec: Spec, setup: Setup) -> list[str]:
    """Return a regression's targets if all are controls, since those are then what it is about."""
    if not (spec.inference.targets and setup.n_endogenous):
        return []
    controls = set(setup.parameter_names) - set(setup.focus)
    targets = list(setup.targets.single)
    return targets if controls.issuperset(targets) else []


def with_new_instruments(spec: Spec, setup: Setup, design: Design) -> Setup:
    """Rebuild a linear model on a design that differs only in its uncertain instruments' values."""
    setup = replace(setup, design=design)
    model = replace(linear_model(design, setup.model.roles), covariance=setup.model.covariance)
    return replace(setup, model=_wrapped(model, setup, spec))


def _wrapped(model: MomentModel, setup: Setup, spec: Spec) -> MomentModel:
    """Add the weights and clusters, and any direct effects."""
    model = under_sampling(model, setup.sampling, spec.rule.n_unit_moments)
    if not setup.design or setup.design.direct_slopes is None:
        return model
    slopes = np.zeros((model.n_moments, model.n_parameters + 1))
    slopes[model.uncertain] = setup.design.direct_slopes * np.append(
        model.units.parameters.factor, 1
    )
    return ShiftedModel.of(model, slopes / model.units.moments.factor[:, None])


def _require_enough_valid(model: MomentModel, spec: Spec) -> None:
    section = spec.moment_section
    n_valid = len(model.valid)
    n_free = len(model.parameters.unpenalized_names)
    if n_valid < max(n_free, 1) and not spec.trusts_nothing:
        raise SpecError(
            f"too few trusted {section}: {counted(n_valid, 'trusted moment')} cannot identify "
            f"{counted(n_free, 'unpenalized parameter')}. Add to the list.",
            (section, "valid"),
        )


def _with_fewer_valid(setup: Setup, start: Floats, most_valid_share: float) -> Setup:
    """Treat as assumed the valid moments that are too many for the observations.

    Those that best identify the parameters at the start stay, and then the first ones listed.
    """
    model = setup.model
    free = np.flatnonzero(~setup.model.parameters.penalized)
    most = max(
        int(Rule.most_valid_share * model.n_obs), min(2 * len(free), model.n_obs - 2), len(free)
    )
    needed = len(model.valid) + 2 > model.n_obs or len(model.valid) > most_valid_share * model.n_obs
    if len(model.valid) <= most or not needed or setup.design:
        return setup
    values = model.at(start)
    weights = model.equal_weights
    spread = np.sqrt(np.maximum(values.squares(weights)[model.valid], 1e-300))
    jacobian = values.jacobian(weights, model.valid, free) / spread[:, None]
    identifying = qr(jacobian.T, mode="r", pivoting=True)[1][: len(free)].tolist()
    demoted = model.valid[list(dict.fromkeys([*identifying, *range(len(spread))]))[most:]]
    roles = np.where(np.isin(np.arange(model.n_moments), demoted), Role.ASSUMED, model.roles)
    note = (
        f"{counted(len(model.valid), 'trusted moment')} are too many for EL to impose on "
        f"{counted(model.n_obs, setup.sampling.unit)}, so these are treated as assumed: "
        f"{name_list(model.moment_names[at] for at in demoted)}."
    )
    return replace(setup, model=replace(model, roles=roles), notes=[*setup.notes, note])


def _usable_start(model: MomentModel) -> Floats:
    for start in model.parameters.starts:
        with suppress(NonFiniteMomentsError), np.errstate(all="ignore"):
            model.at(start).gradient(model.equal_weights, np.ones(model.n_moments))
            return start
    raise ModelError(
        f"Model '{model.name}' gives non-finite moments or derivatives at its starting values. "
        "Look for a logarithm, root or division that some row leaves undefined, or set other "
        "starts under model.parameters."
    )
