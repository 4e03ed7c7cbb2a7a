"""Generalised linear searches as they are defined, with statsmodels fitting every subset afresh."""

import warnings

import numpy as np
import statsmodels.api as sm
from scipy import optimize, special

_FAMILIES = {
    "poisson": sm.families.Poisson,
    "binomial": sm.families.Binomial,
    "gamma": sm.families.Gamma,
    "inverse-gaussian": sm.families.InverseGaussian,
}
_links = sm.families.links
_NAMED = {"logit": _links.Logit, "probit": _links.Probit, "cloglog": _links.CLogLog, "loglog": _links.LogLog}


def family(model, lam):
    link = _NAMED[lam]() if isinstance(lam, str) else _links.Power(lam) if lam else _links.Log()
    return _FAMILIES[model](link, check_link=False)


def fit(law, y, X, weights, offset, scale=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = sm.GLM(y, X, law, offset=offset, var_weights=weights)
        return model.fit(tol=1e-13, tol_criterion="params", maxiter=2000, scale=scale)


def statistics(law, y, X, weights, offset, member, scale=None):
    """Every monitor's value on one subset."""
    found = fit(law, y[member], X[member], weights[member], offset[member], scale)
    eta = offset + X @ found.params
    mean = law.link.inverse(eta)
    working = weights * law.weights(mean)
    information = X[member].T @ (working[member, None] * X[member])
    leverage = working * np.einsum("ij,ji->i", X, np.linalg.solve(information, X.T))
    residual = law.resid_dev(y, mean, weights)
    response = eta - offset + (y - mean) * law.link.deriv(mean)
    added = sm.WLS(response[member], np.column_stack([X, eta**2])[member], working[member]).fit()
    deletion = np.abs(residual) / np.sqrt(found.scale * (1 + leverage))
    constant = fit(law, y[member], np.ones((member.sum(), 1)), weights[member], offset[member])
    return {
        "coef": found.params,
        "t_stat": found.tvalues,
        "s2": found.scale,
        "r2": 1 - found.deviance / constant.deviance,
        "deviance": found.deviance,
        "dispersion": found.pearson_chi2 / found.df_resid,
        "link_test": added.params[-1] / np.sqrt(found.scale * added.normalized_cov_params[-1, -1]),
        "leverage": leverage,
        "mdr": deletion[~member].min() if not member.all() else np.nan,
        "unscaled_residual": residual,
        "information": information,
    }


def firth_logistic(y, X):
    """The maximum of the likelihood times Jeffreys's prior."""

    def loss(coef):
        eta = X @ coef
        weights = special.expit(eta) * special.expit(-eta)
        return np.logaddexp(0, eta).sum() - y @ eta - np.linalg.slogdet(X.T @ (weights[:, None] * X))[1] / 2

    return optimize.minimize(loss, np.zeros(X.shape[1]), jac="3-point", options={"gtol": 1e-9}).x


def is_separated(y, X, top=1):
    """By linear programming: some change in β moves units only towards their own edges of the range."""
    edge = 1.0 * (y == top) - (y == 0)
    towards, fixed = (edge[:, None] * X)[edge != 0], X[edge == 0]
    if not len(towards):
        return False
    constraints = -towards, np.zeros(len(towards)), fixed, np.zeros(len(fixed))
    return -optimize.linprog(-towards.sum(axis=0), *constraints, bounds=(-1, 1)).fun > 1e-7
