"""The assessment in the loop: the model, refitted to what each future has shown.

It is that of ``--method laplace`` or ``mode``, over all the years to the end of the future. Those
that have yet to come are idle. Each fit starts from that future's last, in the frame of the real
data's fit. Under Laplace's method, the variances take one Newton step at each fit.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfish._io.samples import KINDS
from jaxfish._methods.ssra import coordinates
from jaxfish._methods.ssra.at_age_problem import with_catch_cv
from jaxfish._methods.ssra.design import Data
from jaxfish._methods.ssra.form import Definition
from jaxfish._methods.ssra.problem import Problem, build_problem
from jaxfish._methods.ssra.sequential import Model
from jaxfish._runtime.engine import Engine
from jaxfish._workflows.closed_loop.config import Basis
from jaxfish._workflows.closed_loop.deciding import Advice, Assessed, Numbers, by_harvest_rule
from jaxfish._workflows.closed_loop.monitoring import Monitoring, active_fleets
from jaxfish._workflows.closed_loop.records import BY_FUTURE, Records
from jaxfish._workflows.contract import Programme, StockModel
from jaxfish._workflows.fit import marginal, mode_search
from jaxfish._workflows.fit.laplace_run import Marginal
from jaxfish._workflows.fit.marginal import Integral
from jaxfish._workflows.fit.programs import LEVEL
from jaxfish._workflows.fit.target import Target
from jaxfish._workflows.state import State, last_state, yield_at_msy
from jaxfish.dynamics import History
from jaxfish.dynamics._population import a_year_older
from jaxfish.inference._ascent import ascend
from jaxfish.inference._flow import chosen
from jaxfish.inference._summit import Summit
from jaxfish.management import Seen

_TRACE = 1e-12  # of a catch, which marks a fleet as active and changes no mix of fleets
_MOST_PASSES = 400
_LEVEL = {f"float{bits}": level for bits, level in LEVEL.items()}


class Start(NamedTuple):
    """Where a future's next fit begins."""

    position: Float[Array, " coordinate"]
    f: Float[Array, "year age sex"]  # of the centering


class Pilot(NamedTuple):
    """The fit to the real data. The mode has only a target."""

    target: Target
    variances: Int[Array, " outer"] | None = None
    top: Summit | None = None


@dataclass(frozen=True)
class Refit:
    """Its own arrays are the ``pilot``."""

    model: Model
    names: Programme
    basis: Basis
    lag: int

    def begin(self, own: Pilot, futures: int) -> Start:
        first = Start(own.target.center, own.target.data.centering.f)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (futures, *x.shape)), first)

    def advise(
        self, own: Pilot, memory: Start, seen: Seen, numbers: Numbers, due: Bool[Array, ""]
    ) -> tuple[Start, Advice]:
        def assess() -> tuple[Start, Advice]:
            every = jax.vmap(partial(self.of_one, own), (0, BY_FUTURE, 0), (0, -1))
            return every(memory, seen, numbers)

        nothing = jnp.zeros_like(seen.last_advice)
        by_fleet = jnp.stack([nothing] * len(self.names.fleets))
        return lax.cond(due, assess, lambda: (memory, Advice(by_fleet, nothing)))

    def of_one(
        self, own: Pilot, start: Start, seen: Seen, numbers: Numbers
    ) -> tuple[Start, Advice]:
        """A failed fit gives no catch, and the next starts where this one did."""
        model, pilot = self.model, own.target
        assert pilot.data.last_year is not None
        idle = jnp.int32(len(seen.years) - 1 - pilot.data.last_year)
        unborn = idle + seen.first_year - 1 - seen.years[-1]  # the model's years without data yet
        series = jax.tree.map(lambda x: jnp.roll(x, -unborn, 0), Records(*seen[4:]))
        data = with_records(model, self.names, pilot.data, series, len(seen.years) - 1 - unborn)
        data = data._replace(centering=pilot.data.centering._replace(f=start.f))
        target = pilot._replace(data=data, center=start.position)
        position, reached, sizes = (
            self._by_laplace(own, target) if own.top else self._by_mode(target)
        )
        mode = coordinates.locate(model, data, position)
        assessed = self._assessed(mode.run.history, sizes, seen.last_advice)
        advice = by_harvest_rule(assessed, numbers, self.basis)
        advice = advice._replace(catch=jnp.where(reached, advice.catch, jnp.nan))
        return chosen(reached, self._recentered(data, mode, position), start), advice

    def _by_mode(self, target: Target) -> tuple[Array, Array, None]:
        origin = jnp.zeros_like(target.center)
        level = jnp.asarray(_LEVEL[origin.dtype.name], origin.dtype)
        end = ascend(
            partial(target.log_density, Definition(self.model)), origin, _MOST_PASSES, level
        )
        reached = jnp.isfinite(end.log_density) & (jnp.linalg.norm(end.gradient) <= level)
        return target.position(end.position) * (1 - target.held), reached, None

    def _by_laplace(self, own: Pilot, target: Target) -> tuple[Array, Array, PyTree]:
        """The mode of the effects, whether it was reached, and the corrected ``_sizes``."""
        assert own.top and own.variances is not None
        form, frame = Definition(self.model), own.top.frame
        integral = Integral(target.data, target.held, own.variances)
        start = own.top.effects._replace(center=target.center)
        point, effects = marginal.dense(integral, form, target.center[own.variances], start)
        informed = (own.target.data.last_year + 1) / (target.data.last_year + 1)
        step = frame @ jnp.clip(informed * point.gradient @ frame, -1, 1).astype(frame.dtype)
        effects = effects._replace(center=effects.center + effects.response @ step)
        spread = marginal.spread(integral, own.top._replace(effects=effects), form=form)

        def logs(position: Array) -> PyTree:
            history = coordinates.locate(self.model, target.data, position).run.history
            return jax.tree.map(jnp.log, _sizes(last_state(history)))

        near = lax.map(logs, spread.points(), batch_size=2)
        *sizes, _ = jax.tree.map(lambda x: jnp.exp(spread.summarized(x)[0]), near)
        # The median of a bounded parameter is its value at the mean of its coordinate.
        sizes.append(jnp.exp(spread._replace(bends=0 * spread.bends).summarized(near[-1])[0]))
        return effects.center, jnp.isfinite(point.log_density), sizes

    def _assessed(self, history: History, sizes: PyTree, last_advice: Array) -> Assessed:
        """Through the years of the lag it takes the last advice, with median recruits."""
        now = last_state(history)
        if sizes is not None:
            population, spawners, r0, ssb0, steepness = sizes
            steepness = (
                steepness if now.stock.recruitment == "ricker" else jnp.minimum(steepness, 1)
            )
            history = replace(
                history, stock=replace(history.stock, r0=r0, ssb0=ssb0, steepness=steepness)
            )
            # A sum of median year classes is less than the median of their sum.
            now = last_state(history)._replace(population=population)
            survivors = population.survivors * spawners / _sizes(now)[1]
            now = now._replace(population=population._replace(survivors=survivors))
        best = yield_at_msy(history)
        zero = jnp.zeros_like(last_advice)
        max_f = jnp.asarray(history.max_f)

        def a_year_later(_: int, now: State) -> State:
            fished = partial(now.step, now.next_deviation(zero))
            catch = fished(f=best.f)[1].catch
            return fished(catch=last_advice * catch / catch.sum(), max_f=max_f)[0]

        now = lax.fori_loop(0, self.lag, a_year_later, now) if self.lag else now
        return Assessed(now, now.next_deviation(zero), best.f, best.ssb, max_f)

    def _recentered(self, data: Data, mode: coordinates.Located, position: Array) -> Start:
        """The same stock, in coordinates that are centered on its own F."""
        structure, years, errors = self.model.at_age, mode.run.years, mode.normals.catch_errors
        assert (
            structure and mode.run.conditions and errors is not None and data.last_year is not None
        )
        first, f = len(position) - len(errors), coordinates.by_catch(structure, years.f)
        bend = jnp.where(f > 0, mode.levels[first:] - jnp.log(f), 0) / mode.units[first:]
        f_at_age = years.z - mode.run.conditions.biology.natural_mortality
        rows = jnp.minimum(jnp.arange(len(years.f)), data.last_year)
        return Start(position.at[first:].set(errors + bend), f_at_age[rows])


def _sizes(state: State) -> PyTree:
    """The second is next year's SSB, without its recruits."""
    stock, older = state.stock, a_year_older(state.population.survivors, 0 * state.stock.r0)
    spawners = jnp.sum(older * stock.biology.spawning_output)
    return state.population, spawners, stock.r0, stock.ssb0, stock.steepness


def extended(problem: Problem, monitoring: Monitoring) -> Problem:
    """To the end of the future, with stand-ins for its data, as ``--method mode`` fits it."""
    inputs, tables = with_catch_cv(problem.inputs), dict(problem.inputs.tables)
    for kind in ("index", "gradient", "mortality", *KINDS):
        if series := monitoring.of(kind):
            table = pd.concat([one.source.table for one in series], ignore_index=True)
            tables[series[0].data] = table.assign(se_log=table["se"]) if kind == "index" else table
    ahead, active = monitoring.years[len(problem.years) :], active_fleets(monitoring.model)
    catch = active * (_TRACE * inputs.catch.to_numpy().max() + np.finfo("float32").tiny)
    tables["catch"] = pd.concat([tables["catch"], pd.DataFrame({"year": ahead, **catch})])
    if (by_year := tables.get("life_history_by_year")) is not None:
        usual = by_year[by_year["year"].between(*inputs.reference_years)]
        mean = usual.groupby(["age", "sex"], sort=False, as_index=False).mean()
        tables["life_history_by_year"] = pd.concat([by_year, *(mean.assign(year=y) for y in ahead)])
    model = inputs.config.model.model_copy(update={"reference_years": inputs.reference_years})
    config = inputs.config.model_copy(update={"model": model})
    return build_problem(replace(inputs, config=config, tables=tables))


def with_records(
    model: Model, names: Programme, data: Data, records: Records, last_row: PyTree
) -> Data:
    """``data`` with these observations, and no others. It gives their standard errors."""
    assert model.at_age and data.at_age
    stated, zeroed = data.years, partial(jnp.nan_to_num, nan=0.0)
    indices = jnp.array([records.indices[x] for x in names.indices], stated.z.dtype)
    indices = indices.reshape(-1, len(stated.z)).T
    years = stated._replace(
        catch=zeroed(jnp.stack([records.fleet_catch[x] for x in names.fleets], 1)),
        gradient=zeroed(records.gradients),
        gradient_precision=stated.gradient_precision * jnp.isfinite(records.gradients),
        z=zeroed(records.mortality),
        z_precision=stated.z_precision * jnp.isfinite(records.mortality),
        log_index=zeroed(jnp.log(indices)),
        index_seen=stated.index_seen * jnp.isfinite(indices),
    )
    samples = tuple(
        own._replace(
            counts=zeroed(getattr(records, f"{kind}_compositions")[name][slice(*source.years)])
        )
        for (kind, name, *_), source, own in zip(
            names.compositions, model.at_age.sources, data.at_age.samples, strict=True
        )
    )
    return data._replace(
        years=years, at_age=data.at_age._replace(samples=samples), last_year=last_row
    )


def so_far(engine: Engine, whole: Problem, monitoring: Monitoring, records: Records) -> Problem:
    """With the real data alone."""
    new = {one.name: np.nan * records.catch for one in monitoring.of("index") if one.new}
    real = records._replace(indices=records.indices | new)
    last = len(monitoring.model.reported_catch) - 1
    static = {"model": whole.model, "names": monitoring.model.programme}
    data = engine.call(_with_records, *engine.cast((whole.data, real, np.int32(last))), **static)
    return replace(whole, data=data)


def pilot(engine: Engine, real: StockModel, whole: Problem, method: str) -> Pilot:
    """The fit to the ``real`` data, with the standard errors of the data to come."""
    own, last = Marginal(engine, real), real.data.last_year
    rest: PyTree = ()
    engine.prepare(*own.calls())
    if method == "mode":
        target = mode_search.search(own.programs).target
    else:
        integral, top, _ = own.fitted()
        target, rest = integral.target()._replace(center=top.effects.center), (integral.outer, top)
    centering, rows = target.data.centering, np.minimum(np.arange(len(whole.years)), last)
    centering = centering._replace(f=centering.f[rows], depletion=centering.depletion[rows])
    data = whole.data._replace(last_year=last, centering=centering)
    return engine.cast(Pilot(target._replace(data=data), *rest))


def _with_records(
    data: Data, records: Records, last_row: Array, *, model: Model, names: Programme
) -> Data:
    return with_records(model, names, data, records, last_row)
