"""The variances of docs/method.md on small dense arrays, with none of pel's code.

Arrays hold rows along their first axis.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy import linalg, signal

import pelcli

SAMPLINGS = {
    "rows": {},
    "clusters": {"cluster": "firm"},
    "two_way": {"cluster": ["firm", "year"]},
    "hac": {"covariance": "hac"},
}
# Each sampling with and without weights and fixed effects.
CROSSED = [
    f"{sampling}{weights}{effects}"
    for sampling in SAMPLINGS
    for weights in ("", "+weights")
    for effects in ("", "+effects")
]
INDEPENDENT = [case for case in CROSSED if case.startswith(("rows", "clusters"))]


def draw(n=240, seed=0):
    """Clusters are unequal and correlated, series are persistent, and errors are skewed."""
    rng = np.random.default_rng(seed)

    def persistent():
        return signal.lfilter([0.8], [1, -0.6], rng.normal(size=n))

    firm = np.unique((n / 6 * rng.random(n) ** 1.3).astype(int), return_inverse=True)[1]
    data = pd.DataFrame({name: persistent() for name in ["c", "z1", "z2", "z3", "u1", "u2", "u3"]})
    data = data.assign(firm=firm, year=rng.integers(0, 14, n), cell=rng.integers(0, 5, n))
    data["z1"] += 0.4 * data["c"] + 0.7 * rng.normal(size=n)[firm]
    error = np.exp(0.7 * persistent()) + 0.6 * rng.normal(size=n)[firm]
    error = (error - error.mean()) * (1 + 0.3 * np.tanh(data["z2"]))
    data["u3"] += 0.6 * error
    data["x"] = data.eval("z1 + 0.5 * z2 - 0.4 * z3 + 0.6 * u1 + 0.3 * u2 + c")
    data["x"] += 0.5 * error + rng.normal(size=n)
    data["x2"] = data.eval("z2 + z3 + u2") + 0.3 * error + rng.normal(size=n)
    data["y"] = data.eval("1 + 0.5 * x - c") + error
    return data.assign(weight=rng.uniform(0.3, 3, n), t=np.arange(n))


def dummies(labels):
    return pd.get_dummies(np.asarray(labels)).to_numpy(float)


def least_squares(left, right, weights):
    """Return the matrix that takes `left` to its weighted coefficients on `right`, times `left`."""
    root = np.sqrt(weights)
    return np.linalg.pinv(right * root[:, None], 1e-10) * root @ left


def positive_part(matrix, metric):
    values, vectors = linalg.eigh(matrix, metric)
    return metric @ vectors * values.clip(0) @ vectors.T @ metric


def squared_skewness(series):
    """Mardia's: the mean cube of the products of whitened rows."""
    centred = series - series.mean(axis=0)
    products = centred @ np.linalg.pinv(centred.T @ centred / len(series)) @ centred.T
    return (products**3).mean()


class Sandwich:
    """The corrected covariance of sums Σ w z e, after a fit on the `fitted` columns."""

    def __init__(self, data, inference, fitted, periods=None):
        n = len(data)
        weights = data[inference["weights"]].to_numpy() if "weights" in inference else np.ones(n)
        self.weights = weights / weights.mean()
        ways = [data[name].to_numpy() for name in np.atleast_1d(inference.get("cluster", []))]
        if ways[1:]:
            ways.append(ways[0] * 1000 + ways[1])
        self.ways = [dummies(way) for way in ways or [np.arange(n)]]
        self.observations = self.ways[0]
        maker = np.eye(n) - fitted @ least_squares(np.eye(n), fitted, self.weights)
        self.spread = maker @ maker.T
        self.periods = None
        if inference.get("covariance") == "hac":
            self.periods = dummies(np.arange(n) if periods is None else periods)
            count = self.periods.shape[1]
            long = int(min(1.3 * count**0.5, count / 4))
            self.width = 1 + inference.get("lags", max(int(4 * (count / 100) ** (2 / 9)), long))
            self.share = self.width / count

    def adjusted(self, series, way):
        """Multiply each group's residuals by the inverse root of their covariance."""
        found = np.zeros(series.shape)
        for rows in way.T == 1:
            values, vectors = np.linalg.eigh(self.spread[np.ix_(rows, rows)])
            root = (values > 1e-9) / np.sqrt(values.clip(1e-9))
            found[rows] = vectors * root @ vectors.T @ series[rows]
        return found

    def scores(self, columns, series, centres=0.0):
        """Each observation bears an equal part of the centres, and each of its rows the same."""
        products = np.hstack([columns * (self.weights * each)[:, None] for each in series.T])
        parts = self.observations @ (1 / self.observations.sum(axis=0))
        return products - np.outer(parts / parts.sum(), np.ravel(centres))

    def __call__(self, columns, series, centres=0.0):
        """Return the covariance of every column's sum with every series, series by series."""
        columns, series = (np.reshape(each, (len(each), -1)) for each in (columns, series))
        squares = []
        for way in self.ways:
            totals = way.T @ self.scores(columns, self.adjusted(series, way), centres)
            squares.append(totals.T @ totals if self.periods is None else self.bartlett(totals))
        total = squares[0]
        if squares[1:]:
            first, second, both = squares
            floor = first + positive_part(second - first, sum(squares))
            total = floor + positive_part(first + second - both - floor, sum(squares))

        share = 1 - self.carrying(columns) / max(50 * squared_skewness(series), 1e-9)
        if share > 0:
            residuals = self.adjusted(series, self.ways[0]) * self.weights[:, None]
            weighted = columns * self.weights[:, None]
            mean_squares = residuals.T @ residuals / (self.weights @ self.weights)
            pooled = np.kron(mean_squares, weighted.T @ weighted)
            total = total + share * positive_part(pooled - total, pooled + total)
        if self.periods is None:
            return total
        return total * self.widening(self.persistence(columns, series)) / (1 - self.share)

    def carrying(self, columns):
        weighted = columns * self.weights[:, None]
        hat_values = np.diag(weighted @ np.linalg.pinv(weighted))
        return hat_values.sum() / (hat_values @ hat_values)

    def bartlett(self, scores):
        totals = self.periods.T @ scores
        found = totals.T @ totals
        for lag in range(1, self.width):
            lagged = totals[lag:].T @ totals[:-lag]
            found += (1 - lag / self.width) * (lagged + lagged.T)
        return found

    def persistence(self, columns, series):
        def correlation(scores):
            totals = self.periods.T @ scores
            slopes = np.linalg.solve(totals.T @ totals, totals[1:].T @ totals[:-1])
            rho = slopes.trace() / len(slopes)
            return rho + (1 + 3 * rho) / len(totals)

        scores = self.scores(columns, series)
        direct = correlation(scores - scores.mean(axis=0))
        if self.periods.shape[1] < len(series) or not np.ptp(series):
            return direct
        weights = self.weights[:, None]
        return max(direct, correlation(columns * weights) * correlation(series * weights))

    def widening(self, rho):
        """Divide by the share of an AR(1)'s long-run variance that the kernel sees."""
        rho = max(rho, 0)
        lags = np.arange(1 - self.width, self.width)
        seen = (1 - abs(lags) / self.width) @ rho ** abs(lags) * (1 - rho) / (1 + rho)
        return min((1 - self.share) / max(seen - self.share, 1e-9), 4)

    def most_degrees(self):
        if self.periods is None:
            return np.inf
        return (1.5 if self.width > 1 else 1) / self.share

    def degrees(self, instrument, residual=None):
        """Bell and McCaffrey's; given the residual, a third of the way to Imbens and Kolesár's."""
        weighted = instrument * self.weights
        found = [self.most_degrees()]
        for way in self.ways[:2]:
            parts = way * self.adjusted(weighted, way)[:, None]
            spectrum = np.linalg.eigvalsh(parts.T @ self.spread @ parts)
            degrees = equal_parts(spectrum)
            pairs = way @ way.T - np.eye(len(way))
            if residual is not None and pairs.any():
                rho = max(residual @ pairs @ residual / pairs.sum() / np.mean(residual**2), 0)
                alone = weighted**2 @ way
                together = (1 - rho) * alone + rho * (weighted @ way) ** 2
                degrees *= min(equal_parts(together) / equal_parts(alone), 1) ** (1 / 3)
            found.append(np.clip(degrees, 1, way.shape[1] - 1))
        return min(found)

    def rough_degrees(self, column):
        found = [self.most_degrees()]
        for way in self.ways[:2]:
            sizes = (column * self.weights) ** 2 @ way
            left = np.diag(self.spread) @ way / way.sum(axis=0)
            degrees = sizes.sum() ** 2 / (sizes**2 @ (1 / left.clip(max=1)))
            found.append(np.clip(degrees, 1, way.shape[1] - 1))
        return min(found)

    def of_estimates(self, instruments, residual, typical=None):
        """Return the standard error and degrees of freedom for each effective instrument."""
        return np.array(
            [
                [self(each, residual).item() ** 0.5, self.degrees(each, typical)]
                for each in instruments.T
            ]
        )


def equal_parts(shares):
    return shares.sum() ** 2 / (shares @ shares)


class Study:
    """One linear model under one sampling: pel's result, and the arrays to check it with.

    `regressors`, `trusted` and `uncertain` are as the moments hold them: centred beside a
    constant, or with effects as residuals on those and the control.
    """

    def __init__(self, case, endogenous="x", valid="z1 z2 z3", uncertain="u1 u2 u3", n=240, **keys):
        sampling, *extras = case.split("+")
        self.data = data = draw(n)
        self.inference = SAMPLINGS[sampling] | (
            {"weights": "weight"} if "weights" in extras else {}
        )
        self.inference |= {"zeta": 0} | keys
        self.endogenous = endogenous.split()
        self.valid = valid.split()
        self.absorbs = "effects" in extras
        model = {"outcome": "y", "endogenous": self.endogenous, "controls": ["c"]}
        self.spec = {
            "data": {"time": "t"},
            "model": model | {"absorb": ["cell"] * self.absorbs},
            "instruments": {"valid": self.valid, "uncertain": uncertain.split()},
            "inference": self.inference,
        }
        self.result = pelcli.estimate(self.spec, data)
        self.diagnostics = self.result.to_dict()["diagnostics"]

        self.controls = np.c_[data["c"], dummies(data["cell"] * self.absorbs)]
        self.weights = self.sandwich_after(self.controls).weights
        exogenous = np.c_[data[self.valid], self.controls]
        self.fitted = np.c_[self.fit(data[self.endogenous].to_numpy(), exogenous), self.controls]
        self.sandwich = self.sandwich_after(self.fitted)
        self.n_obs = self.sandwich.observations.shape[1]

        removed = self.controls if self.absorbs else np.ones((n, 1))
        beside = np.zeros((n, 0)) if self.absorbs else np.c_[self.net(["c"], removed), removed]
        self.outcome = self.net(["y"], removed)[:, 0]
        self.regressors = np.c_[self.net(self.endogenous, removed), beside]
        self.trusted = np.c_[self.net(self.valid, removed), beside]
        self.uncertain = self.net(uncertain.split(), removed)

    def sandwich_after(self, fitted):
        return Sandwich(self.data, self.inference, fitted)

    def fit(self, left, right):
        return right @ least_squares(left, right, self.weights)

    def net(self, names, right=None):
        """Return some columns' residuals on the controls, or on `right`."""
        left = self.data[names].to_numpy()
        return left - self.fit(left, self.controls if right is None else right)

    def theta(self, method):
        """Return a method's estimate as the coefficients of `regressors`."""
        slopes = self.rows(method)["estimate"]
        if self.absorbs:
            return slopes[self.endogenous].to_numpy()
        names = [*self.endogenous, "c"]
        means = self.weights @ self.data[[*names, "y"]].to_numpy() / len(self.data)
        return np.r_[slopes[names], slopes["const"] + means[:-1] @ slopes[names] - means[-1]]

    def residual(self, theta):
        return self.outcome - self.regressors @ theta

    def moments(self, instruments, theta):
        """Return each observation's moments (G, k), and their derivatives (G, k, p)."""
        weighted = instruments * self.weights[:, None]
        members = self.sandwich.observations
        derivatives = -np.einsum("ig,ik,ip->gkp", members, weighted, self.regressors, optimize=True)
        return members.T @ (weighted * self.residual(theta)[:, None]), derivatives

    def efficient(self, instruments, theta):
        """Return (D'V⁻¹D)⁻¹D'V⁻¹, with V the moments' mean square."""
        g, derivatives = self.moments(instruments, theta)
        jacobian = derivatives.mean(axis=0)
        weighted = np.linalg.solve(g.T @ g, jacobian).T
        return np.linalg.solve(weighted @ jacobian, weighted)

    def hansen(self, instruments, theta):
        """Return m'V⁻¹m less its least value over θ, and that least value."""
        g, derivatives = self.moments(instruments, theta)
        root = np.linalg.cholesky(self.sandwich(instruments, self.residual(theta)))
        sums, slopes = (np.linalg.solve(root, each.sum(axis=0)) for each in (g, derivatives))
        left = sums - slopes @ np.linalg.lstsq(slopes, sums)[0]
        return sums @ sums - left @ left, left @ left

    def rows(self, method):
        return self.result.estimates.query("method == @method").set_index("parameter")

    def errors(self, method):
        """Return the endogenous regressors' standard errors and degrees of freedom."""
        return self.rows(method).loc[self.endogenous, ["std_error", "df"]].to_numpy()


study = cache(Study)
