"""A user's plugins, written against the documentation of release 0.2. This file is never rewritten."""

import math

import numpy as np
from scipy import special

import fstensor as fs
from fstensor.toolkit import (
    Figures,
    Fitted,
    NormalNull,
    PowerScale,
    Prediction,
    Review,
    Standing,
    choice,
    elemental,
    listed,
    plain,
    selection,
    with_options,
)


@fs.kernel
def absolute_residuals(columns, z, coef, distance):
    for unit in range(z.size):
        fitted = 0.0
        for term in range(coef.size):
            fitted += coef[term] * columns[term, unit]
        distance[unit] = abs(z[unit] - fitted)


def least_squares(X, z, member):
    """The coefficients and s of the members, and every unit's leverage."""
    inverse = np.linalg.pinv(X[member].T @ X[member])
    coef = inverse @ X[member].T @ z[member]
    dof = member.sum() - X.shape[1]
    s = np.linalg.norm((z - X @ coef)[member]) / math.sqrt(dof) if dof else math.nan
    return coef, s, ((X @ inverse) * X).sum(axis=1)


class VouchedFit(Fitted):
    def __init__(self, problem, lam, member, inflation):
        self.scale = PowerScale(problem, lam)
        self.X, self.member = problem.X, member
        self.z = self.scale.forward(problem.y)[:, 0]
        self.coef, s, _ = least_squares(self.X, self.z, member)
        self.s = s * math.sqrt(inflation)
        self.inverse = np.linalg.inv(self.X[member].T @ self.X[member])
        m, p = self.X[member].shape
        self.names = ()
        self.params = self.coef * self.scale.gain
        self.params[0] += self.scale.offset[0]
        self.covariance = self.inverse * (self.s * self.scale.gain) ** 2
        self.dof = m - p
        self.log_likelihood = problem.log_jacobian(lam)[member].sum() - m / 2 * (
            1 + math.log(2 * math.pi * s**2 * self.dof / m)
        )
        self.details = {"s": float(self.s * self.scale.gain[0])}
        self.notes = ("Units that are vouched for are never outliers.",)

    def standing(self):
        return self.judged(self.X, self.z, np.where(self.member, -1, 1))

    def screen(self, rows):
        return self.judged(rows.X, self.scale.forward(rows.y)[:, 0], 1)

    def predict(self, rows, level):
        centre = (rows.X @ self.coef)[:, None]
        reach = special.stdtrit(self.dof, (1 + level) / 2) * self.spread(rows.X, 1)[:, None]
        errors = (self.z - self.X @ self.coef)[self.member, None]
        back = self.scale.back
        return Prediction(
            back(centre), self.scale.smeared(centre, errors), back(centre - reach), back(centre + reach)
        )

    def spread(self, X, sign):
        return self.s * np.sqrt(1 + sign * ((X @ self.inverse) * X).sum(axis=1))

    def judged(self, X, z, sign):
        fitted, gain = (X @ self.coef)[:, None], self.scale.gain
        residual = z[:, None] - fitted
        return Standing(
            fitted=gain * fitted + self.scale.offset,
            residual=gain * residual,
            distance=residual[:, 0] / self.spread(X, sign),
        )


@fs.model(name="vouched", long_name="Least squares, with units that are vouched for")
class Vouched(fs.Model):
    """The fast form, with an input, an option, a fit and a review of its own."""

    traits = frozenset({"power", "deletion"})
    roles = ("vouched",)
    starts = ("lms", "lts")
    default_lam = (0, 1)
    monitors = ("mdr",)
    figures = Figures(None, "distance", "mdr", "boundary")

    @classmethod
    def read(cls, request, options):
        return request.table(columns={"vouched": options.get("vouched")})

    @classmethod
    def configure(cls, problem, table, vouched=None, manner="pardon"):
        return with_options(problem, manner=choice("manner", manner, ("pardon", "ignore")))

    def describe(self):
        return f"manner {self.problem.options['manner']}"

    def first_subsets(self, start, z, lam, replicates):
        rows = start.elemental_subsets(z[:, 0])
        remoteness = 1 + np.abs(elemental.residuals_from(self.problem.design, z[:, 0], rows))
        np.put_along_axis(remoteness, rows, 0.0, axis=1)
        return selection.closest(remoteness, start.size)

    def search(self, z, lam, starts, steps, room):
        columns, first = self.problem.design.columns, starts.shape[1]
        records, stepper = plain.new_records(starts, room), plain.new_stepper(z.shape[-1])
        distance = np.empty(z.shape[-1])
        for values, record in zip(z[:, 0], records, strict=True):
            plain.begin(stepper, record, first)
            position = first
            for grow in np.diff(steps):
                coef = least_squares(columns.T, values, stepper.member)[0]
                absolute_residuals(columns, values, coef, distance)
                position = plain.take_step(stepper, distance, grow, record, position, first)
                if position < 0:
                    break
        return records

    def distance(self, block):
        X, subsets = self.problem.X, block.in_subset()
        distance = np.empty(subsets.shape)
        for search, step in np.ndindex(subsets.shape[:2]):
            z, member = block.working[search, 0], subsets[search, step]
            coef, s, leverage = least_squares(X, z, member)
            distance[search, step] = np.abs(z - X @ coef) / (s * np.sqrt(1 + leverage * ~member))
        return distance

    def null(self, block, slope_scale):
        X = self.problem.X
        coef, s, _ = least_squares(X, block.working[0, 0], block.in_subset()[0, 0])
        fitted = X @ coef
        mean = fitted.mean() + slope_scale * (fitted - fitted.mean())
        alike = np.zeros(len(X), dtype=np.int64)
        return NormalNull(self.problem, block.power, mean[:, None], np.full((1, 1, 1), s), alike)

    def fitted(self, lam, member, inflation=1.0):
        return VouchedFit(self.problem, lam, member, inflation)

    def review(self, lam, outlier, units):
        pardoned = outlier & (self.problem.columns["vouched"][:, 0] == 1)
        if self.problem.options["manner"] == "ignore" or not pardoned.any():
            return Review(outlier)
        sentence = f"Remote, but vouched for: {listed(units[pardoned])}."
        return Review(outlier & ~pardoned, findings=("pardoned",), sentences=(sentence,))


@fs.model(name="released-squares")
class Squares:
    """The simple form."""

    def fit(self, y, X, previous):
        coef = np.linalg.lstsq(X, y)[0]
        return np.append(coef, np.std(y - X @ coef))

    def distance(self, params, y, X):
        return np.abs(y - X @ params[:-1])

    def draw(self, params, X, rng):
        return X @ params[:-1] + rng.normal(0, params[-1], len(X))


@fs.monitor(long_name="Mean response of the subset")
def subset_mean(step):
    return step.y[step.in_subset].mean()


def heavy(rng, shape):
    return rng.standard_t(4, shape) / 2**0.5
