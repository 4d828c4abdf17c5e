"""What the refits share: the jackknife's variance, and the correction for screening."""

import numpy as np
from scipy.special import chdtr

from pelcli.arrays import Floats
from pelcli.linalg.dense import checked_inverse


def inverse_signal(signal: Floats) -> Floats:
    """Invert H (p, p). Raise LinAlgError if leaving each observation out has left no signal."""
    checked_inverse((signal + signal.T) / 2)
    return np.linalg.inv(signal)


def jackknife_covariance(inverse: Floats, scores: Floats, own: Floats, pairs: Floats) -> Floats:
    """Return the covariance of H⁻¹ Σ a_gh, over pairs of different observations g and h.

    With s_h = Σ_g a_gh, it is H⁻¹ (Σ s_h s_h' + Σ a_gh a_hg') H⁻ᵀ (Chao, Swanson, Hausman, Newey
    and Woutersen 2012). `scores` are s (p, n). `pairs` (p, p) is the second sum with the terms
    g = h still in it, and `own` (p, n) are the a_hh.
    """
    middle = scores @ scores.T + pairs - own @ own.T
    return inverse @ middle @ inverse.T


def trimming_factor(cut: float) -> float:
    """Return κ, the variance of a standard normal given that it is within ±cut.

    Screening keeps only the moments whose mean is small, which shrinks their variance by κ.
    """
    return float(chdtr(3, cut**2) / chdtr(1, cut**2)) if cut else 1.0
