"""The one place that asks what kind of model it has."""

from dataclasses import replace

from pelcli.engine.tuning import TuningPath
from pelcli.inference.covariance import Covariance
from pelcli.inference.moments import ReducedMoments
from pelcli.inference.panel import PanelMoments
from pelcli.inference.regression import (
    DirectMoments,
    LinearMoments,
    RegressionMoments,
    regression_covariance,
)
from pelcli.models.setup import Setup
from pelcli.spec.schema import Spec


def reduce_model(spec: Spec, setup: Setup, path: TuningPath) -> ReducedMoments:
    if setup.panel:
        return PanelMoments(spec, setup, path)
    if setup.with_herd:
        return DirectMoments(spec, setup, path)
    if setup.design and setup.model.is_linear:
        return LinearMoments(spec, setup, path)
    if setup.design:
        return RegressionMoments(spec, setup, path)
    return ReducedMoments(spec, setup, path)


def with_corrected_scales(setup: Setup) -> Setup:
    """Give the model the corrected covariance, by which the engine measures its moments.

    With plain rows and nothing projected out, leverage is low and even, and a count will do. A
    linear model then selects the same moments in whichever way it is written.
    """
    design = setup.design
    if design and (design.removed or not setup.sampling.is_plain):
        covariance = regression_covariance(design, design.unpenalized_system)
    else:
        n_parameters = len(setup.model.parameters.unpenalized_names)
        covariance = Covariance.counted(setup.sampling, n_parameters)
    return replace(setup, model=replace(setup.model, covariance=covariance))
