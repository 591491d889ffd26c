"""What a prior of `fit` hands to a sampler."""

from typing import Any, NamedTuple

from kmpjax.paper.gaussian.target import Units
from kmpjax.paper.samplers.collapsed import Marginal


class MarginalModel(NamedTuple):
    """The posterior for one K with xi and beta integrated out, ready for a sampler."""

    marginal: Marginal[Any, Any]
    target: Any
    units: Units
    work: int  # roughly the multiplications in one evaluation of the density
    num_integration_steps: int  # for paths of a fixed length
    sharp: bool = False  # whether it may be so narrow that chains take long to find it
