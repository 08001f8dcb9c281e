"""Lengths, ages, ages at a length and size frequencies: what each expects, and its misfit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfish._cpu.gamma import log_rising
from jaxfish._cpu.logarithm import positive_log
from jaxfish._cpu.picking import picked
from jaxfish._methods.stock_synthesis.design import Block
from jaxfish._methods.stock_synthesis.sampling import Sampled
from jaxfish._methods.stock_synthesis.series import Each, Indices, Samples, Scored

Cells = Float[Array, "sample sex bin"]


class Conditional(NamedTuple):
    """Samples of ages at a length, grouped by their event and their ageing error."""

    events: Int[Array, " group"]
    definitions: Int[Array, " group"]
    lengths: Float[Array, "group place length"]  # 1 for those that the sample in a place is from
    places: Indices  # of each sample, counted through all groups


class Compositions(NamedTuple):
    samples: Samples
    observed: Cells  # as shares, after the same steps as the expected ones
    size: Each
    offset: Each  # what the misfit has besides the terms that parameters move
    pooled: Float[Array, "sample bin"]  # 1 where males count among the females
    counted: Bool[Array, "sample sex"]
    ends: Int[Array, "2 sample sex"]  # the first and the last bin, into which the tails are added
    constant: Each
    family: Indices  # 0 multinomial, 1 or 2 Dirichlet-multinomial
    theta_indices: Indices
    # How the population's lengths go into the bins, or else each sample's ageing error.
    into_bins: Float[Array, "#sex length bin"] | Indices | Conditional


def score(block: Block, own: Compositions, sampled: Sampled) -> Scored:
    expected = _expected(block, own, sampled)
    if block.kind != "size":
        expected = own.samples.mixed(expected)
    shares, inside = as_shares(expected, own, "tails" in block.features)
    if block.kind == "size":
        shares = own.samples.mixed(shares)
    counts, safe = own.size[:, None, None] * own.observed, jnp.where(inside, shares, 1)
    fit, theta = jnp.zeros_like(own.size), None
    if "multinomial" in block.features:
        fit = jnp.sum(counts * positive_log(safe), (1, 2))
    if "dirichlet" in block.features:
        theta = jnp.exp(sampled.population.parameters[own.theta_indices])
        theta /= jnp.where(own.family == 2, own.size, 1)
        whole = theta * own.size
        # In one array, the long formula is compiled once.
        alpha = jnp.column_stack([(whole[:, None, None] * safe).reshape(len(whole), -1), whole])
        n = jnp.column_stack([jnp.where(inside, counts, 0).reshape(len(whole), -1), own.size])
        signs = np.r_[np.ones(n.shape[1] - 1), -1]
        fit = jnp.where(own.family > 0, log_rising(alpha, n) @ signs, fit)
    return Scored(own.offset - fit, shares, theta)


def as_shares(numbers: Cells, own: Compositions, tails: bool) -> tuple[Cells, Array]:
    """With sexes pooled, tails added up and the constant added. Also the cells that count."""
    if numbers.shape[1] == 2:
        numbers = numbers + np.array([[1], [-1]]) * (own.pooled * numbers[:, 1])[:, None]
    numbers = numbers * own.counted[..., None]
    shares = numbers / (numbers.sum((1, 2), keepdims=True) + 1e-15)
    (first, last), bins = own.ends[..., None], np.arange(numbers.shape[2])
    inside = own.counted[..., None] & (bins >= first) & (bins <= last)
    if tails:
        low, high = ((shares * x).sum(2, keepdims=True) for x in (bins < first, bins > last))
        shares += (bins == first) * low + (bins == last) * high
    shares = inside * (shares + own.constant[:, None, None])
    return shares / (shares.sum((1, 2), keepdims=True) + 1e-15), inside


def _expected(block: Block, own: Compositions, sampled: Sampled) -> Cells:
    into, event = own.into_bins, own.samples.event
    if isinstance(into, Conditional):
        joint = sampled.jointly(into.events, into.definitions)
        by_place = jnp.einsum("epl,eslb->epsb", into.lengths, joint)
        return picked(by_place.reshape(-1, *by_place.shape[2:]), into.places)
    if block.kind == "age":
        return sampled.at_age(event) @ picked(sampled.reading, into)
    return jnp.einsum("esl,slb->esb", picked(sampled.at_length, event), into)
