"""What `tuning.rule` means for each step, resolved once."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Rule:
    """The defaults are today's. docs/method.md gives the reasons."""

    # The share of the observations that the valid moments may number, if EL could impose more.
    most_valid_share: float = 0.25
    # How many valid moments, in order of name, set the parameters' units under clusters or weights.
    n_unit_moments: int | None = None
    # The guard's size, and the first fit's. Just past the limit still marks the right basin, and a
    # smaller π brings it inside.
    guard_sizes: tuple[float, float] = (1e-3, 1e-6)
    guard_refits_controls: bool = True
    # The grid of π, in noise levels, when the herd outnumbers fewer than 150 observations.
    crowded_pi: tuple[float, ...] | None = None
    corrects_scales: bool = True
    selects_doubly: bool = True
    checks_refit: bool = True


FIRST_RULE = Rule(
    most_valid_share=math.inf,
    n_unit_moments=8,
    guard_sizes=(1e-2, 1e-4),
    guard_refits_controls=False,
    crowded_pi=(0.15, 0.19, 0.23, 0.27),
    corrects_scales=False,
    selects_doubly=False,
    checks_refit=False,
)
