"""What the catch and each survey should show, and their errors (Berg and Nielsen 2016)."""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfish._methods.ices import design as kinds
from jaxfish._methods.ices.design import NONE, ByAge, Cells, Fleet
from jaxfish._methods.ices.population import Errors, Population, inverse_root

_BY_THE_CATCH = (kinds.TOTAL_CATCH, kinds.LANDINGS)  # whose variances are those of its ages


class Observed:
    """One fleet in one draw. Its arrays are by its own ages and years."""

    def __init__(self, stock: Population, fleet: Fleet, cells: Cells) -> None:
        self.stock, self.fleet, self.cells = stock, fleet, cells
        self._years = slice(*fleet.years)

    @cached_property
    def predicted(self) -> ByAge:
        """The median of the logs."""
        stock, fleet = self.stock, self.fleet
        if fleet.time is None:
            logs = stock.log_present + stock.by_age(stock.f_states)
            return logs[slice(*fleet.ages), self._years] - stock.fixed[self.cells.scale]
        logs = self._at_age() if fleet.follows is None else jnp.log(self._whole())[None]
        if max(fleet.power) > NONE:
            logs *= jnp.exp(stock[fleet.power])[:, None]
        return logs + stock[fleet.catchability][:, None]

    @cached_property
    def log_sd(self) -> ByAge:
        stock, fleet = self.stock, self.fleet
        if fleet.follows in _BY_THE_CATCH:
            catch = stock.design.fleets[0]
            parts = self._weighed()[slice(*catch.ages)]
            spread = jnp.sum((parts * jnp.exp(stock[catch.sd])[:, None]) ** 2, 0)
            return jnp.log(jnp.sqrt(spread) / parts.sum(0))[None]
        usual = log_sd = stock[fleet.sd][:, None]
        if max(fleet.link) > NONE:
            variance = jnp.log1p(
                jnp.exp(usual + jnp.expm1(stock[fleet.link])[:, None] * self.predicted)
            )
            log_sd = jnp.where(np.array(fleet.link)[:, None] > NONE, jnp.log(variance) / 2, usual)
        extra = self.cells.extra_sd
        return jnp.where(extra > NONE, usual + stock.fixed[extra], log_sd)

    @cached_property
    def correlation(self) -> Float[Array, "age age"]:
        own, size = self.stock[self.fleet.correlating], len(self.fleet.sd)
        if self.fleet.correlation == "AR":  # it halves with each unit of distance
            places = jnp.append(0, jnp.cumsum(jnp.exp(own)))
            sides = np.sign(np.subtract.outer(*[np.arange(size)] * 2))
            return 0.5 ** (sides * (places[:, None] - places))
        root = jnp.eye(size, dtype=own.dtype)
        if self.fleet.correlation == "US":
            root = root.at[np.tril_indices(size, -1)].set(own)
        root /= jnp.sqrt(jnp.sum(root**2, 1, keepdims=True))
        return root @ root.T

    def errors(self, log_sd: ByAge | None = None) -> Errors:
        """Each given those of the younger ages. A gap is integrated out, and its error is 0."""
        cells, log_sd = self.cells, self.log_sd if log_sd is None else log_sd
        standard = cells.seen * (cells.logs - self.predicted) * jnp.exp(-log_sd)
        log_slope = -jnp.sum(cells.seen * log_sd)
        if self.fleet.correlation != "ID":
            both = cells.patterns[:, :, None] * cells.patterns[:, None]
            among = jnp.where(both > 0, self.correlation, jnp.eye(len(standard), dtype=both.dtype))
            unmixing = jnp.moveaxis(inverse_root(among)[cells.pattern], 0, -1)
            standard = jnp.sum(unmixing * standard, 1)
            log_slope += jnp.log(jnp.diagonal(unmixing)).sum()
        return Errors(standard, log_slope, cells.seen.sum())

    def of_gaps(self) -> Float[Array, ""]:
        """What a gap adds to the log density at its own mode, where the states move its SD."""
        moves = max(self.fleet.link) > NONE or self.fleet.follows in _BY_THE_CATCH
        return (
            -jnp.sum(self.cells.gaps * self.log_sd)
            if moves
            else jnp.zeros((), self.cells.logs.dtype)
        )

    def simulated(self, key: PRNGKeyArray) -> Cells:
        noise = jax.random.normal(key, self.cells.logs.shape, self.cells.logs.dtype)
        noise = jnp.exp(self.log_sd) * (jnp.linalg.cholesky(self.correlation) @ noise)
        return self.cells._replace(logs=self.cells.seen * (self.predicted + noise))

    def _log_alive(self) -> ByAge:
        """Of all the model's ages, at the time of the survey."""
        assert self.fleet.time is not None
        return (self.stock.log_n - self.fleet.time * self.stock.z)[:, self._years]

    def _at_age(self) -> ByAge:
        logs, (first, end) = self._log_alive(), self.fleet.ages
        if not self.fleet.plus_group or end == len(logs):
            return logs[first:end]
        return jnp.vstack([logs[first : end - 1], jnp.log(jnp.exp(logs[end - 1 :]).sum(0))])

    def _weighed(self) -> ByAge:
        own = self.stock.biology
        weight = own.landed_weight if self.fleet.follows == kinds.LANDINGS else own.catch_weight
        return (self.stock.caught * weight)[:, self._years]

    def _whole(self) -> Float[Array, " year"]:
        stock, years = self.stock, self._years
        match self.fleet.follows:
            case kinds.SSB:
                return stock.ssb[years]
            case kinds.MEAN_F:
                return stock.mean_f[years]
            case kinds.FISHABLE:
                middle = jnp.exp(stock.log_n - stock.z / 2) * stock.biology.catch_weight
                return (jnp.sum(stock.f * middle, 0) / stock.f.sum(0))[years]
            case kinds.BIOMASS:
                return jnp.sum(jnp.exp(self._log_alive()) * stock.biology.weight[:, years], 0)
            case kinds.NUMBERS:
                return jnp.exp(self._log_alive()).sum(0)
        return self._weighed().sum(0)


def fleets_of(stock: Population) -> list[Observed]:
    return [Observed(stock, *x) for x in zip(stock.design.fleets, stock.data.cells, strict=True)]
