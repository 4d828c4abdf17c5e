"""A dynamic panel's two benchmarks. Its checks read the same fits."""

import numpy as np

from pelcli.estimators.estimates import Estimates, from_covariance
from pelcli.estimators.request import Request
from pelcli.inference.panel import PanelMoments


def difference_gmm(moments: PanelMoments, request: Request) -> Estimates:
    return from_covariance(moments, *moments.difference_gmm.coefficients(), np.inf)


def system_gmm(moments: PanelMoments, request: Request) -> Estimates:
    return from_covariance(moments, *moments.system_gmm.coefficients(), np.inf)
