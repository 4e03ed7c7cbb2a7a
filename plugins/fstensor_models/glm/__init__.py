"""Generalised linear models: a family and a link beside one fitting loop."""

from collections.abc import Mapping
from typing import Any

from fstensor.toolkit import Array, Prepared, Problem, Request
from fstensor_models.glm import families, responses
from fstensor_models.glm.links import BINOMIAL_LINKS
from fstensor_models.glm.model import GeneralisedLinear, is_binary

_LINK_CODES = {link.name: link.code for link in BINOMIAL_LINKS}


class Poisson(GeneralisedLinear):
    name = "poisson"
    long_name = "Poisson regression for counts"
    family = families.Poisson()
    trials = ({"formula": "count ~ x"},)

    @classmethod
    def check_response(cls, table: Prepared, weights: Array, quasi: bool) -> None:
        responses.check_counts(table, weights, quasi)


class Binomial(GeneralisedLinear):
    name = "binomial"
    long_name = "Binomial regression for proportions and 0/1 responses"
    family = families.Binomial()
    default_lam = ("logit",)
    named_lam = _LINK_CODES
    trials = ({"formula": "binary ~ x"},)

    @classmethod
    def read(cls, request: Request, options: Mapping[str, Any]) -> Prepared:
        table = request.table({"offset": options.get("offset")}, exact_fit=True, binary=True)
        return responses.as_proportions(table) if len(table.responses) == 2 else table

    @classmethod
    def check_response(cls, table: Prepared, weights: Array, quasi: bool) -> None:
        responses.check_proportions(table, weights, quasi)

    @classmethod
    def smallest_start(cls, problem: Problem) -> int:
        """A binary subset holds both outcomes."""
        return max(problem.shape[1], 2 if is_binary(cls.family, problem) else 1)


class Gamma(GeneralisedLinear):
    name = "gamma"
    long_name = "Gamma regression for positive responses"
    family = families.Gamma()


class InverseGaussian(GeneralisedLinear):
    name = "inverse-gaussian"
    long_name = "Inverse Gaussian regression for positive responses"
    family = families.InverseGaussian()
