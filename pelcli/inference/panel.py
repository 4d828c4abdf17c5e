"""The reduced moments of a dynamic panel."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pelcli.arrays import Floats
from pelcli.engine.tuning import TuningPath
from pelcli.errors import WithheldError
from pelcli.inference.moments import ReducedMoments
from pelcli.inference.panel_gmm import PanelGMM
from pelcli.linalg.dense import solve_semidefinite
from pelcli.models.dynamic_panel import DynamicPanel
from pelcli.models.setup import Setup
from pelcli.spec.schema import Spec

# A long-run effect divides by 1 - Σρ, which must be this many standard errors above zero.
_CLEAR_OF_UNIT_ROOT = 2.0


class PanelMoments(ReducedMoments):
    """A unit's moments are offsets - Σ θ_l slopes_l, with `offsets` (r, n) and `slopes` (p, r, n).

    `pattern` (r, r) has the shape of their covariance under white noise.
    """

    # Its few valid moments are often too weak to judge by, so the assumed ones are worth the
    # more conservative test that comes with inverting so large a covariance.
    most_inverted_share = 0.85
    tolerance_needs_asking = (
        "a panel's moments fail by the family, so it needs inference.max_invalid"
    )

    def __init__(self, spec: Spec, setup: Setup, path: TuningPath):
        super().__init__(spec, setup, path)
        assert setup.panel and isinstance(setup.model, DynamicPanel)
        self.panel = setup.panel
        self.offsets = setup.model.offsets
        self.slopes = setup.model.slopes
        self.pattern = setup.panel.pattern
        self.derived_names = [f"long_run[{name}]" for name in setup.panel.sums]

    @cached_property
    def difference_gmm(self) -> PanelGMM:
        return PanelGMM.of(self.panel, system=False)

    @cached_property
    def system_gmm(self) -> PanelGMM:
        return PanelGMM.of(self.panel, system=True)

    @cached_property
    def first_step(self) -> Floats:
        """Take one-step GMM on the valid and the assumed moments."""
        chosen = np.union1d(self.trusted, self.assumed)
        slopes = self.slopes.mean(axis=2).T[chosen]
        offsets = self.offsets.mean(axis=1)[chosen]
        weighted = solve_semidefinite(self.pattern[np.ix_(chosen, chosen)], slopes).T
        return solve_semidefinite(weighted @ slopes, weighted @ offsets)

    def derived(
        self, theta: Floats, std_errors: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats]:
        """Return the long-run effect Σβ / (1 - Σρ) of each regressor with its lags."""
        positions = np.arange(len(theta))
        lags = positions < self.panel.section.lags
        gap = 1 - theta @ lags
        if gap < _CLEAR_OF_UNIT_ROOT * std_errors(lags[None]).item():
            raise WithheldError(
                "A method gives no long-run effects if it cannot rule out that the lags sum to one."
            )
        sums = np.array([np.isin(positions, each) for each in self.panel.sums.values()])
        effects = sums @ theta / gap
        return effects, (sums + np.outer(effects, lags)) / gap
