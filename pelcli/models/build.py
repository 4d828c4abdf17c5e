"""From a spec and a table to a model that is ready to fit."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pelcli.arrays import Floats
from pelcli.errors import DataError, ModelError, SpecError, counted
from pelcli.models.linear_iv import set_up_linear
from pelcli.models.nonlinear_iv import set_up_nonlinear
from pelcli.models.panel_decay import set_up_panel
from pelcli.models.poisson_iv import set_up_poisson
from pelcli.models.protocol import MomentModel, NonFiniteMomentsError
from pelcli.models.sampled import under_sampling
from pelcli.models.setup import Setup
from pelcli.models.user_model import set_up_user_model
from pelcli.reading.table import Table
from pelcli.spec import models as sections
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
        case sections.PanelDecaySection():
            setup = set_up_panel(spec, section, table)
        case sections.RegisteredSection():
            setup = set_up_user_model(spec, section, table)
    setup = replace(setup, model=under_sampling(setup.model, setup.sampling))
    _require_counts(setup.model, spec)
    if setup.model.is_linear:
        return setup
    return replace(setup, starting_jacobian_error=setup.jacobian_error(_usable_start(setup.model)))


def _require_counts(model: MomentModel, spec: Spec) -> None:
    section, unit = spec.moment_section, "clusters" if spec.inference.cluster else "rows"
    n_valid, n_free = len(model.valid), len(model.parameters.unpenalized_names)
    if n_valid < max(n_free, 1):
        raise SpecError(
            f"too few valid {section}: {counted(n_valid, 'valid moment')} cannot identify "
            f"{counted(n_free, 'unpenalized parameter')}. Add to the list.",
            (section, "valid"),
        )
    if model.n_obs < n_valid + 2:
        raise DataError(
            f"Too few {unit}: {counted(n_valid, 'valid moment')} need at least {n_valid + 2} "
            f"{unit}, and there are {model.n_obs:,}. Use more data, or fewer controls and valid "
            "moments."
        )
    if spec.inference.lags_for(model.n_obs) > model.n_obs // 2:
        raise SpecError(
            f"there are more lags than half the {model.n_obs:,} rows. Use fewer.",
            ("inference", "lags"),
        )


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
