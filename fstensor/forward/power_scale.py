"""The released name of `Problem.transform`, which the pickled fits of plugins also hold."""

from dataclasses import dataclass
from functools import cached_property

from fstensor._jit import Array
from fstensor.forward.problem import Problem
from fstensor.transforms.power import Scale
from fstensor.transforms.transform import Transform


@dataclass(frozen=True)
class PowerScale(Transform):
    """The same as `problem.transform(lam)`."""

    problem: Problem
    lam: Array

    @cached_property
    def y(self) -> Array:  # type: ignore[override]
        return self.problem.y

    @cached_property
    def scales(self) -> list[Scale]:  # type: ignore[override]
        return self.problem.scales

    @cached_property
    def sizes(self) -> Array:  # type: ignore[override]
        return self.problem.sizes(self.lam)
