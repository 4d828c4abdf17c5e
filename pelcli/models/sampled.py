"""Any model under sampling weights or clusters.

Each row's moments are multiplied by its weight, and summed within its cluster. The sum is then
the observation, for the engine and for all inference.
"""

from dataclasses import dataclass, fields

import numpy as np

from pelcli.arrays import EVERY, Floats, Indices, blocks
from pelcli.design.sample import Sampling
from pelcli.models.dense import DenseArray
from pelcli.models.protocol import MomentModel, MomentValues


@dataclass(eq=False)
class SampledModel(MomentModel):
    by_row: MomentModel
    sampling: Sampling

    def at(self, theta: Floats) -> MomentValues:
        kind = _WeightedValues if self.sampling.clusters is None else _ClusteredValues
        return kind(self, self.by_row.at(theta))


def under_sampling(model: MomentModel, sampling: Sampling) -> MomentModel:
    if sampling.is_plain:
        return model
    shared = {field.name: getattr(model, field.name) for field in fields(MomentModel)}
    shared["n_obs"] = sampling.n_obs
    return SampledModel(**shared, by_row=model, sampling=sampling)


class _WeightedValues(MomentValues):
    def __init__(self, model: SampledModel, by_row: MomentValues):
        self._model, self._by_row = model, by_row
        self._row_weights = model.sampling.row_weights
        self._weights = self._row_weights(np.ones(model.n_obs))

    def block(self, moments: Indices, rows: slice = EVERY, times: Floats | None = None) -> Floats:
        weights = self._weights[rows]
        return self._by_row.block(moments, rows, weights if times is None else weights * times)

    def combine(self, coefficients: Floats) -> Floats:
        return self._by_row.combine(coefficients) * self._weights

    def weighted_sum(self, weights: Floats, moments: Indices | None = None) -> Floats:
        return self._by_row.weighted_sum(self._row_weights(weights), moments)

    def jacobian(self, weights: Floats, moments: Indices, parameters: Indices) -> Floats:
        return self._by_row.jacobian(self._row_weights(weights), moments, parameters)

    def row_gradients(self, coefficients: Floats, parameters: Indices) -> Floats:
        gradients = self._by_row.row_gradients(coefficients, parameters) * self._weights
        return self._model.sampling.totals(gradients)

    def gradient(self, weights: Floats, coefficients: Floats) -> Floats:
        return self._by_row.gradient(self._row_weights(weights), coefficients)

    def sensitivity(self, moments: Indices, spread: Floats) -> Floats:
        """Measure by row, and convert by how much less noisy an observation is than a row."""
        valid, by_row = self._model.valid, self._model.by_row
        first = valid[np.argsort([by_row.moment_names[index] for index in valid])[:8]]
        noise = self._by_row.block(first).std(axis=1) / self.block(first).std(axis=1)
        gain = float(np.median(noise))
        return (
            self._by_row.sensitivity(moments, spread * gain)
            * gain
            * by_row.n_obs
            / self._model.n_obs
        )


class _ClusteredValues(DenseArray, _WeightedValues):
    """The sums are few, so they are formed once for each θ."""

    def __init__(self, model: SampledModel, by_row: MomentValues):
        _WeightedValues.__init__(self, model, by_row)
        every = np.arange(model.n_moments)
        sums = [
            model.sampling.totals(by_row.block(every[part], EVERY, self._weights))
            for part in blocks(len(every), len(self._weights), at_least=1)
        ]
        DenseArray.__init__(self, np.vstack(sums))
