"""The assessment in the loop: the mode of the model, refitted to what each future has shown.

It is the model of ``--method mode``, over all the years to the end of the future. Those that have
yet to come are idle. Each fit starts from that future's last, in the frame of the real data's mode.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfish import dynamics
from jaxfish._advice.state import Now, a_year_on, next_deviation
from jaxfish._fits.ssra import mode_search
from jaxfish._mse.config import Basis
from jaxfish._mse.deciding import Advice, Numbers, Outlook, by_harvest_rule
from jaxfish._mse.monitoring import Monitoring
from jaxfish._mse.observing import Names
from jaxfish._mse.records import BY_FUTURE, Records
from jaxfish._runtime.engine import Engine
from jaxfish.inference._ascent import ascend, chosen
from jaxfish.management import Seen
from jaxfish.models._ssra import at_age, smooth
from jaxfish.models._ssra.design import Data
from jaxfish.models._ssra.replay import reference_shares
from jaxfish.models._ssra.sequential import Model
from jaxfish.models._ssra.target import Target

_MOST_PASSES = 400
_LEVEL = {f"float{bits}": level for bits, level in mode_search.LEVEL.items()}


class Start(NamedTuple):
    """Where a future's next fit begins."""

    position: Float[Array, " coordinate"]
    f: Float[Array, "year age sex"]  # the anchor's


@dataclass(frozen=True)
class Refit:
    """Its own arrays are the ``pilot``."""

    model: Model
    names: Names
    basis: Basis
    lag: int

    def begin(self, own: Target, futures: int) -> Start:
        first = Start(own.center, own.anchor.f)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (futures, *x.shape)), first)

    def advise(
        self, own: Target, memory: Start, seen: Seen, numbers: Numbers, due: Bool[Array, ""]
    ) -> tuple[Start, Advice]:
        def assess() -> tuple[Start, Advice]:
            every = jax.vmap(partial(self.of_one, own), (0, BY_FUTURE, 0), (0, -1))
            return every(memory, seen, numbers)

        nothing = jnp.zeros_like(seen.last_advice)
        by_fleet = jnp.stack([nothing] * len(self.names.fleets))
        return lax.cond(due, assess, lambda: (memory, Advice(by_fleet, nothing)))

    def of_one(
        self, pilot: Target, start: Start, seen: Seen, numbers: Numbers
    ) -> tuple[Start, Advice]:
        """A failed fit gives no catch, and the next starts where this one did."""
        model, dtype = self.model, start.position.dtype
        assert pilot.data.last_year is not None
        idle = jnp.int32(len(seen.years) - 1 - pilot.data.last_year)
        unborn = idle + seen.first_year - 1 - seen.years[-1]  # the model's years without data yet
        series = jax.tree.map(lambda x: jnp.roll(x, -unborn, 0), Records(*seen[4:]))
        data = with_records(model, self.names, pilot.data, series, len(seen.years) - 1 - unborn)
        aim = pilot._replace(
            data=data, anchor=pilot.anchor._replace(f=start.f), center=start.position
        )
        level = jnp.asarray(_LEVEL[dtype.name], dtype)
        origin = jnp.zeros_like(start.position)[None]
        end = ascend(partial(aim.log_density, model), origin, jnp.int32(_MOST_PASSES), level)
        position = aim.position(end.position[0]) * (1 - aim.held)
        draw = smooth.draw_at(model, data, aim.anchor, position)
        advice = by_harvest_rule(self._outlook(data, draw, seen.last_advice), numbers, self.basis)
        found = jnp.isfinite(end.log_density[0]) & (jnp.linalg.norm(end.gradient) <= level)
        advice = advice._replace(catch=jnp.where(found, advice.catch, jnp.nan))
        return chosen(found, self._anchored(data, draw, position), start), advice

    def _outlook(self, data: Data, draw: smooth.Draw, last_advice: Array) -> Outlook:
        """Through the years of the lag it takes the last advice, with median recruits."""
        run, row = draw.run, data.last_year
        assert row is not None
        spawned = tuple(
            run.years.ssb[jnp.maximum(row - k, 0)] for k in range(len(run.last.past_ssb))
        )
        population = dynamics.Population(
            run.years.numbers[row] * jnp.exp(-run.years.z[row]), spawned[::-1]
        )
        now = Now(run.future, draw.parameters, population, run.deviations[row])
        shares = reference_shares(data, run.years.f[self.model.lead_in - 1 :])
        best = dynamics.maximum_sustainable_yield(run.future, shares, data.max_f)
        median = partial(next_deviation, self.model, data, noise=jnp.zeros_like(last_advice))

        def a_year_later(_: int, now: Now) -> Now:
            catch = a_year_on(now, median(now), f=best.f)[1].catch
            taken = last_advice * catch / catch.sum()
            return a_year_on(now, median(now), catch=taken, max_f=data.max_f)[0]

        now = lax.fori_loop(0, self.lag, a_year_later, now) if self.lag else now
        return Outlook(now, median(now), best.f, best.ssb, data.max_f)

    def _anchored(self, data: Data, draw: smooth.Draw, position: Array) -> Start:
        """The same stock, in coordinates that are anchored at its own F."""
        structure, years = self.model.at_age, draw.run.years
        assert structure and data.at_age and data.last_year is not None
        first = len(position) - len(draw.catch_errors)
        f = smooth.by_catch(structure, years.f)
        bend = jnp.where(f > 0, draw.levels[first:] - jnp.log(f), 0) / draw.units[first:]
        at_age_f = (
            years.z
            - at_age.conditions(structure, data.at_age, draw.parameters).biology.natural_mortality
        )
        rows = jnp.minimum(jnp.arange(len(years.f)), data.last_year)
        return Start(position.at[first:].set(draw.catch_errors + bend), at_age_f[rows])


def with_records(
    model: Model, names: Names, data: Data, records: Records, last_row: PyTree
) -> Data:
    """``data`` with these observations, and no others. It gives their standard errors."""
    assert model.at_age and data.at_age
    given, zeroed = data.years, partial(jnp.nan_to_num, nan=0.0)
    indices = jnp.array([records.indices[x] for x in names.indices], given.z.dtype)
    indices = indices.reshape(-1, len(given.z)).T
    years = given._replace(
        catch=zeroed(jnp.stack([records.fleet_catch[x] for x in names.fleets], 1)),
        gradient=zeroed(records.gradients),
        gradient_precision=given.gradient_precision * jnp.isfinite(records.gradients),
        z=zeroed(records.mortality),
        z_precision=given.z_precision * jnp.isfinite(records.mortality),
        log_index=zeroed(jnp.log(indices)),
        index_seen=given.index_seen * jnp.isfinite(indices),
    )
    samples = tuple(
        own._replace(
            counts=zeroed(getattr(records, f"{kind}_compositions")[name][slice(*source.years)])
        )
        for (kind, name), source, own in zip(
            names.sources, model.at_age.sources, data.at_age.samples, strict=True
        )
    )
    return data._replace(
        years=years, at_age=data.at_age._replace(samples=samples), last_year=last_row
    )


def pilot(engine: Engine, monitoring: Monitoring, names: Names, records: Records) -> Target:
    """The mode of the real data, with the standard errors of the data to come."""
    whole, last = monitoring.whole, np.int32(len(monitoring.past.years) - 1)
    new = {one.name: np.nan * records.catch for one in monitoring.indices if one.new}
    real = records._replace(indices=records.indices | new)
    data = engine.call(
        _with_records, *engine.cast((whole.data, real, last)), model=whole.model, names=names
    )
    problem = replace(whole, data=data)
    programs = mode_search.Programs(engine, problem)
    engine.prepare(*programs.calls(mode_search.first_target(problem)))
    aim = mode_search.search(programs, problem).target
    rows = np.minimum(np.arange(len(whole.years)), last)
    anchor = aim.anchor._replace(f=aim.anchor.f[rows], depletion=aim.anchor.depletion[rows])
    return engine.cast(aim._replace(data=whole.data._replace(last_year=last), anchor=anchor))


def _with_records(
    data: Data, records: Records, last_row: Array, *, model: Model, names: Names
) -> Data:
    return with_records(model, names, data, records, last_row)
