"""A model whose moments all gain the same linear function of θ in every observation."""

from dataclasses import dataclass, fields

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.models.protocol import MomentModel, MomentValues


@dataclass(eq=False)
class ShiftedModel(MomentModel):
    """g_i + `slopes` @ (-θ, 1), for (r, p + 1) slopes that are zero for the trusted moments."""

    unshifted: MomentModel
    slopes: Floats

    @classmethod
    def of(cls, model: MomentModel, slopes: Floats) -> "ShiftedModel":
        shared = {field.name: getattr(model, field.name) for field in fields(MomentModel)}
        return cls(**shared, unshifted=model, slopes=slopes)

    def at(self, theta: Floats) -> MomentValues:
        return ShiftedValues(
            self.unshifted.at(theta), self.slopes @ np.append(-theta, 1), -self.slopes[:, :-1]
        )


class ShiftedValues(MomentValues):
    """The `inner` moments plus a `shift` (r), whose derivative in θ is `slope` (r, p)."""

    def __init__(self, inner: MomentValues, shift: Floats, slope: Floats):
        self._inner = inner
        self._shift = shift
        self._slope = slope
        self.columns = inner.columns
        self.residual = inner.residual

    @property
    def shift(self) -> Floats:
        return self._shift

    @property
    def by_row(self) -> "MomentValues":
        return self._inner.by_row

    def block(self, moments: Indices) -> Floats:
        return self._inner.block(moments) + self._shift[moments, None]

    def combine(self, coefficients: Floats) -> Floats:
        return self._inner.combine(coefficients) + coefficients @ self._shift

    def weighted_sum(self, weights: Floats, moments: Indices | None = None) -> Floats:
        shift = self._shift if moments is None else self._shift[moments]
        return self._inner.weighted_sum(weights, moments) + np.multiply.outer(
            shift, weights.sum(axis=-1)
        )

    def gram(self, moments: Indices, root_weights: Floats) -> Floats:
        weights = root_weights**2
        shift = self._shift[moments]
        half = np.outer(
            self._inner.weighted_sum(weights, moments) + weights.sum() * shift / 2, shift
        )
        return self._inner.gram(moments, root_weights) + half + half.T

    def squares(self, weights: Floats) -> Floats:
        cross = 2 * self._inner.weighted_sum(weights) + weights.sum() * self._shift
        return self._inner.squares(weights) + self._shift * cross

    def jacobian(self, weights: Floats, moments: Indices, parameters: Indices) -> Floats:
        own = weights.sum() * self._slope[np.ix_(moments, parameters)]
        return self._inner.jacobian(weights, moments, parameters) + own

    def row_gradients(self, coefficients: Floats, parameters: Indices) -> Floats:
        own = coefficients @ self._slope[:, parameters]
        return self._inner.row_gradients(coefficients, parameters) + own[:, None]

    def gradient(self, weights: Floats, coefficients: Floats) -> Floats:
        return (
            self._inner.gradient(weights, coefficients) + weights.sum() * coefficients @ self._slope
        )

    def sensitivity(self, moments: Indices, spread: Floats) -> Floats:
        return self._inner.sensitivity(moments, spread)
