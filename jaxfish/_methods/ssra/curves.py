"""One draw's curves of selectivity, and of the fish that are selected and then landed."""

import math
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish import dynamics
from jaxfish._methods.ssra.inputs import discards
from jaxfish._methods.ssra.inputs.selectivity import PARAMETERS, parameter_name

PARTS = ("landed", "discarded", "all")

Parameters = dict[str, Array]
AtLength = dict[int, Float[Array, "#age #sex cell"]]  # for each curve that depends on length


class Curve(NamedTuple):
    """One block of an estimated selectivity."""

    shape: Literal["logistic", "dome"]
    by: Literal["age", "length"]
    steps: int = 0  # that a random walk has taken since its first block


class Retaining(NamedTuple):
    """A fleet that discards."""

    fleet: int
    by: Literal["age", "length"]
    curves: tuple[int, ...]  # of its selectivity
    first_owner: int  # of the parts of its catch
    observed: bool  # whether there are estimates of its discards

    def owner_of(self, part: str) -> int:
        return self.first_owner + PARTS.index(part)


class Sizes(NamedTuple):
    ages: Float[Array, " age"]
    sexes: int
    lengths: Float[Array, " cell"] | None
    key: Float[Array, "age sex cell"] | None


def curves_of(
    estimated: tuple[Curve, ...],
    retaining: tuple[Retaining, ...],
    sizes: Sizes,
    known: Float[Array, "known age sex"],
    parameters: Parameters,
) -> tuple[Float[Array, "curve age sex"], AtLength]:
    """The estimated ones, the known, and then those of landings."""
    at_age, at_length = _selected(estimated, sizes, parameters)
    every = jnp.concatenate([*at_age, known])
    for k, own in enumerate(retaining):
        at_50, width, top = (parameters[discards.parameter_name(k, x)] for x in discards.PARAMETERS)
        x = sizes.ages[:, None, None] if own.by == "age" else sizes.lengths
        assert x is not None
        kept, landed = dynamics.retention(x, at_50, width / math.log(19), top), []
        for place, curve in enumerate(own.curves, len(every)):
            both = kept * at_length.get(curve, every[curve, ..., None])
            if own.by == "length" or curve in at_length:
                assert sizes.key is not None
                at_length[place], both = both, both * sizes.key
            landed.append(both.sum(-1))
        every = jnp.concatenate([every, jnp.stack(landed)])
    return every, at_length


def landed_shares(
    retaining: tuple[Retaining, ...], selectivity: Float[Array, "period owner age sex"], fleets: int
) -> Float[Array, "period fleet age sex"]:
    """Of the fish that each fleet kills."""
    own = [x.fleet for x in retaining]
    killed, landed = selectivity[:, own], selectivity[:, [x.owner_of("landed") for x in retaining]]
    some = killed > jnp.finfo(killed.dtype).tiny ** 0.25
    shares = jnp.where(some, landed, 1) / jnp.where(some, killed, 1)
    return jnp.ones_like(selectivity[:, :fleets]).at[:, own].set(shares)


def _selected(
    estimated: tuple[Curve, ...], sizes: Sizes, parameters: Parameters
) -> tuple[list[Float[Array, "1 age sex"]], AtLength]:
    """Each has a maximum of 1 over the ages. Like curves are worked out together."""
    at_age: dict[int, Array] = {}
    at_length: AtLength = {}
    for shape, by in dict.fromkeys(x[:2] for x in estimated):
        own = [k for k, curve in enumerate(estimated) if curve[:2] == (shape, by)]
        at_50, *rest = (
            jnp.stack([parameters[parameter_name(k - estimated[k].steps, x)] for k in own])[:, None]
            for x in PARAMETERS[shape]
        )
        if any(estimated[k].steps for k in own):
            at_50 += _walked(estimated, own, parameters)[:, None]
        if by == "length":
            assert sizes.lengths is not None and sizes.key is not None
            selected = _curve(sizes.lengths, at_50, *rest)
            curves = jnp.einsum("kc,asc->kas", selected, sizes.key)
            scaled = selected / curves.max((1, 2))[:, None]
            at_length |= dict(zip(own, scaled[:, None, None], strict=True))
        else:
            curves = jnp.repeat(_curve(sizes.ages, at_50, *rest)[..., None], sizes.sexes, 2)
        curves /= curves.max((1, 2), keepdims=True)
        at_age |= dict(zip(own, jnp.split(curves, len(own)), strict=True))
    return [at_age[k] for k in sorted(at_age)], at_length


def _walked(
    estimated: tuple[Curve, ...], own: list[int], parameters: Parameters
) -> Float[Array, " curve"]:
    """The sum of each curve's steps."""
    moving = [k for k in own if estimated[k].steps]
    steps = jnp.stack([parameters[parameter_name(k, "step")] for k in moving])
    taken = [[k - estimated[k].steps < j <= k for j in moving] for k in own]
    return jnp.array(taken, steps.dtype) @ steps


def _curve(x: Array, at_50: Array, width: Array, *fall: Array) -> Array:
    if not fall:
        return dynamics.logistic(x, at_50, at_50 + width)
    plateau, fall_width = fall
    return dynamics.dome(x, at_50, at_50 + width, at_50 + plateau, at_50 + plateau + fall_width)
