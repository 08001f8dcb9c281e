"""Every fleet's selectivity, retention and discard mortality, by length and by age."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfish import dynamics
from jaxfish._methods.stock_synthesis import patterns
from jaxfish._methods.stock_synthesis.life import Life
from jaxfish._methods.stock_synthesis.parameters import Parameters
from jaxfish._methods.stock_synthesis.patterns import Bins, Pattern

ALL_DISCARDED = 3
_ALL_OR_NONE = 999  # as the logit of retention's asymptote

Rows = Int[Array, " row"]
BySex = Float[Array, "#row sex bin"]
Table = Float[Array, "#row fleet sex bin"]


@dataclass(frozen=True)
class Surface:
    """Deviations of log selectivity, by year and by age or length."""

    first_bin: int
    first_index: int  # of the deviations, which run over bins and then years
    years: int
    sd_indices: tuple[int, ...]  # by bin
    correlations: tuple[float, float]  # between years, and between bins


@dataclass(frozen=True)
class Selection:
    """One fleet's, by length or else by age. Options are numbered as in a control file."""

    pattern: Pattern
    indices: tuple[int, ...]
    male: int = 0
    male_indices: tuple[int, ...] = ()
    discarding: int = 0  # or minus the number of the fleet whose retention it shares
    retention_indices: tuple[int, ...] = ()
    mortality_indices: tuple[int, ...] = ()
    surface: Surface | None = None


@dataclass(frozen=True)
class Gear:
    by_length: tuple[Selection, ...]
    by_age: tuple[Selection, ...]
    bin_step: float

    def acts_by_length(self, life: Life, fleet: int) -> bool:
        """Whether its catch feels its curves by length, and so not its retention by age."""
        own = self.by_length[fleet]
        return not life.empirical and bool(own.pattern.number or own.discarding)


class Fates(NamedTuple):
    """The shares of the fish that are selected, that are also kept, and that die of it."""

    selected: Table
    retained: Table
    dead: Table


class Curves(NamedTuple):
    at_length: Fates
    at_age: Fates


class Parts(NamedTuple):
    """What is averaged over years. Retention by age is apart from selectivity, as it is alone."""

    at_length: Fates
    at_age: Fates  # whose ``retained`` is the share of the selected

    def of_catches(self, life: Life, gear: Gear, fleets: tuple[int, ...]) -> Curves:
        """Those that the catches of some fleets feel."""
        by_length = np.array([gear.acts_by_length(life, k) for k in fleets])[:, None, None]
        # A fleet that shares another's retention does not share its discard mortality.
        spared = np.array([gear.by_length[k].discarding > 1 for k in fleets])[:, None, None]
        length, age = jax.tree.map(lambda x: x[..., list(fleets), :, :], self)
        kept = jnp.where(by_length, age.selected, age.selected * age.retained)
        return Curves(
            length._replace(dead=jnp.where(spared, length.dead, length.selected)),
            Fates(age.selected, kept, jnp.where(by_length, age.selected, age.dead)),
        )


def parts_of(
    life: Life, gear: Gear, parameters: Parameters, surfaces: tuple[Array, ...], rows: Rows
) -> Parts:
    """``surfaces`` holds each one's weights: by row, the share of each year of its deviations."""
    ages, weights = np.arange(life.ages, dtype=float), iter(surfaces)
    kinds = (
        (gear.by_length, Bins(life.lengths, np.array(life.edges), gear.bin_step)),
        (gear.by_age, Bins(ages, ages, 1.0)),
    )
    tables = []
    for fleets, bins in kinds:
        selected = _shaped(life.sexes, fleets, bins, parameters, rows)
        retained: list[BySex] = []
        dying: list[BySex] = []
        for k, own in enumerate(fleets):
            selected[k] = _finished(own, bins, selected, k, parameters, rows)
            if own.surface:
                selected[k] *= _surface(own.surface, bins, parameters, next(weights)[rows])
            shared = own.discarding < 0 and (
                retained[-own.discarding - 1],
                dying[-own.discarding - 1],
            )
            kept, dead = shared or _discarding(life.sexes, own, bins, parameters, rows)
            retained.append(kept)
            dying.append(dead)
        tables.append(
            [jnp.stack(jnp.broadcast_arrays(*x), 1) for x in (selected.values(), retained, dying)]
        )
    (length, length_kept, length_dying), (age, age_kept, age_dying) = tables
    return Parts(
        Fates(length, length * length_kept, length * length_dying),
        Fates(age, age_kept, age * age_dying),
    )


def surface_penalty(surface: Surface, parameters: Parameters, informed: Array) -> Float[Array, ""]:
    """Only the years with data, of which there are ``informed``, count in its constant."""
    sd, count = parameters[surface.sd_indices], len(surface.sd_indices)
    scores = _deviations(surface, parameters) / sd
    by_year, by_bin = (
        rho ** np.abs(np.arange(n) - np.arange(n)[:, None])
        for rho, n in zip(surface.correlations, scores.shape, strict=True)
    )
    log_det = count * np.linalg.slogdet(by_year)[1] + surface.years * np.linalg.slogdet(by_bin)[1]
    weighed = scores
    if any(surface.correlations) and len(set(surface.sd_indices)) == 1:
        weighed = np.linalg.inv(by_year) @ scores @ np.linalg.inv(by_bin)
    constants = informed * jnp.sum(jnp.log(np.sqrt(2 * np.pi) * sd))
    return 0.5 * (log_det + jnp.sum(scores * weighed)) + constants


def _shaped(
    sexes: int, fleets: tuple[Selection, ...], bins: Bins, parameters: Parameters, rows: Rows
) -> dict[int, BySex]:
    """By fleet, but for those that mirror another. Like ones share their arithmetic."""
    alike: dict[tuple[Pattern, int, bool], list[int]] = defaultdict(list)
    for k, own in enumerate(fleets):
        if own.pattern.number not in patterns.MIRRORS[own.pattern.by_age]:
            offset = own.male if own.male > 2 else 0
            alike[own.pattern, offset, parameters.vary(own.indices + own.male_indices)].append(k)
    shaped: dict[int, BySex] = dict.fromkeys(range(len(fleets)))  # type: ignore[assignment]
    for (pattern, offset, _), members in alike.items():
        values = parameters.by_row([fleets[k].indices for k in members], rows)[:, :, None]
        changes = None
        if offset:
            changes = parameters.by_row([fleets[k].male_indices for k in members], rows)
            none = jnp.zeros_like(changes).at[..., -1].set(1)  # the last is a scale
            changes = jnp.stack([none, changes] if offset == 3 else [changes, none], 2)
        curves = patterns.curve(pattern, bins, values, changes)
        curves = jnp.broadcast_to(curves, (*curves.shape[:2], sexes, curves.shape[3]))
        shaped |= dict(zip(members, jnp.unstack(curves, axis=1), strict=True))
    return shaped


def _finished(
    own: Selection, bins: Bins, curves: dict[int, BySex], k: int, parameters: Parameters, rows: Rows
) -> BySex:
    """With any mirroring, and any dog-leg of one sex's log selectivity over the other's."""
    pattern, curve, x = own.pattern, curves[k], bins.middles
    if pattern.number in patterns.MIRRORS[pattern.by_age]:
        curve = curves[pattern.special - 1]
        if pattern.number == 5:
            curve *= patterns.FORMS[False][11](pattern, bins, [])
        if not pattern.by_age:
            return curve
    if own.male not in (1, 2):
        return curve
    knee, first, middle, last = jnp.unstack(
        parameters.by_row(own.male_indices, rows)[..., None], axis=1
    )
    knee -= 1e-5 * pattern.by_age
    rising = first + (x - x[0]) / (knee - x[0]) * (middle - first)
    falling = middle + (x - knee) / (x[-1] - knee) * (last - middle)
    offset = (
        np.array([[own.male == 2], [own.male == 1]])
        * jnp.where(x <= knee, rising, falling)[:, None]
    )
    curve = curve[:, :1] * jnp.exp(offset)
    return curve / curve.max((1, 2), keepdims=True)


def _discarding(
    sexes: int, own: Selection, bins: Bins, parameters: Parameters, rows: Rows
) -> tuple[BySex, BySex]:
    """Of the selected fish, the share that is kept and the share that dies."""
    every = jnp.ones((1, sexes, len(bins.middles)), parameters.values.dtype)
    if not own.retention_indices:
        return every * (own.discarding != ALL_DISCARDED), every

    def parts(indices: tuple[int, ...]) -> tuple[Array, ...]:
        return jnp.unstack(parameters.by_row(indices, rows)[..., None, None], axis=1)

    x, male = bins.middles, np.arange(sexes)[:, None]
    at_50, width, logit, male_offset, *dome = parts(own.retention_indices)
    asymptote = jnp.where(jnp.abs(logit) == _ALL_OR_NONE, logit > 0, jax.nn.sigmoid(logit))
    kept = dynamics.retention(x, at_50 + male * male_offset, width, asymptote)
    if dome:
        kept *= 1 - dynamics.retention(x, dome[0] + male * dome[2], dome[1])
    if not own.mortality_indices:
        return kept, every
    at_50, width, level, male_offset = parts(own.mortality_indices)
    surviving = dynamics.retention(x, at_50 + male * male_offset, width, jnp.maximum(1 - level, 0))
    return kept, dynamics.killed(kept, 1 - surviving)


def _deviations(surface: Surface, parameters: Parameters) -> Float[Array, "year bin"]:
    count = surface.years * len(surface.sd_indices)
    own = parameters.values[surface.first_index : surface.first_index + count]
    return own.reshape(surface.years, -1)


def _surface(surface: Surface, bins: Bins, parameters: Parameters, weights: Array) -> BySex:
    logs = weights @ _deviations(surface, parameters) * parameters[surface.sd_indices]
    after = len(bins.middles) - surface.first_bin - logs.shape[1]
    return jnp.exp(jnp.pad(logs, ((0, 0), (surface.first_bin, after))))[:, None]
