"""Any model under sampling weights or clusters.

Each row's moments are multiplied by its weight, and summed within its cluster. The sum is then
the observation, for the engine and for all inference.
"""

from dataclasses import dataclass, fields

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.design.sample import Sampling
from pelcli.models.protocol import MomentModel, MomentValues


@dataclass(eq=False)
class SampledModel(MomentModel):
    by_row: MomentModel
    sampling: Sampling
    n_unit_moments: int | None

    def at(self, theta: Floats) -> MomentValues:
        return _SampledValues(self, self.by_row.at(theta))


def under_sampling(
    model: MomentModel, sampling: Sampling, n_unit_moments: int | None
) -> MomentModel:
    if sampling.is_plain:
        return model
    shared = {field.name: getattr(model, field.name) for field in fields(MomentModel)}
    shared["n_obs"] = sampling.n_obs
    return SampledModel(**shared, by_row=model, sampling=sampling, n_unit_moments=n_unit_moments)


class _SampledValues(MomentValues):
    def __init__(self, model: SampledModel, by_row: MomentValues):
        self._model = model
        self._by_row = by_row
        sampling = model.sampling
        self._row_weights = sampling.row_weights
        self._weights = sampling.by_row
        times = self._weights if by_row.residual is None else self._weights * by_row.residual
        if sampling.clusters is None:
            self.columns = by_row.columns
            self.residual = times
        else:
            self.columns = by_row.columns.summed(sampling.membership, times)

    @property
    def by_row(self) -> "MomentValues":
        return self._by_row

    def jacobian(self, weights: Floats, moments: Indices, parameters: Indices) -> Floats:
        return self._by_row.jacobian(self._row_weights(weights), moments, parameters)

    def row_gradients(self, coefficients: Floats, parameters: Indices) -> Floats:
        gradients = self._by_row.row_gradients(coefficients, parameters) * self._weights
        return self._model.sampling.totals(gradients)

    def gradient(self, weights: Floats, coefficients: Floats) -> Floats:
        return self._by_row.gradient(self._row_weights(weights), coefficients)

    def sensitivity(self, moments: Indices, spread: Floats) -> Floats:
        """Measure by row, and convert by how much less noisy an observation is than a row."""
        by_row = self._model.by_row
        valid = self._model.valid if len(self._model.valid) else self._model.uncertain
        if count := self._model.n_unit_moments:
            valid = valid[np.argsort([by_row.moment_names[index] for index in valid])[:count]]
        noise = self._by_row.variances(by_row.equal_weights, valid)
        noise /= np.maximum(self.variances(self._model.equal_weights, valid), 1e-300)
        gain = float(np.median(np.sqrt(np.maximum(noise, 0))))
        return (
            self._by_row.sensitivity(moments, spread * gain)
            * gain
            * by_row.n_obs
            / self._model.n_obs
        )
