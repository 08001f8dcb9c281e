"""The kind of model that the particle filter and the SMC sampler share."""

from typing import Any, NamedTuple, Protocol

from jax import Array
from jaxtyping import PyTree


class Likelihood(NamedTuple):
    """How well particles fit. A particle has zero weight unless its violation is zero."""

    log_likelihood: Array
    violation: Array  # grows with the distance from the hard constraints


class SequentialModel(Protocol):
    """A state driven by standard normal parameters, and one standard normal innovation a step.

    A model is hashable and holds only what compilation depends on. Numbers arrive in ``data``.
    In a state, a leaf either has particles on its last axis or is a scalar that they all share.
    """

    @property
    def parameters(self) -> int:
        """How many parameters there are."""

    @property
    def lead_in(self) -> int:
        """How many steps at the start ignore their innovation."""

    @property
    def feature_count(self) -> int:
        """How many arrays ``features`` returns."""

    def steps_at_once(self, data: PyTree) -> int:
        """How many steps a GPU unrolls, which saves it launches and takes longer to compile."""

    def observations(self, data: PyTree) -> Any:
        """The part of ``data`` that has one row per step."""

    def start(self, data: PyTree, parameters: Array) -> tuple[PyTree, Array]:
        """The first state and its violation, from parameters of shape (parameter, particle)."""

    def step(
        self, data: PyTree, state: PyTree, innovation: Array, observed: PyTree
    ) -> tuple[PyTree, Likelihood]:
        """Advance every particle by one step, and give that step's likelihood."""

    def features(self, data: PyTree, state: PyTree) -> tuple[Array, ...]:
        """Float32 summaries that help to predict the next innovation under the posterior.

        The first is the driver, with which an innovation's spread and its feedback may vary.
        """
