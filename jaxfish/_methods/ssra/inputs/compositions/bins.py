"""Which bins each sample was recorded in, where samples list different ones.

A bin that a sample does not list is either empty, or merged into the listed bin below it. To merge
an empty bin only loses detail, whereas to empty a merged one biases the fit. So bins are merged
wherever chance cannot explain that a run of samples has no fish in them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

_ENOUGH = 20.0  # fish that would be expected in the absent bins
_CHANCE = 1.0  # fish that a gap between two bins lacks as a matter of course
_WHOLE_TABLE = 10  # times as telling is a sample's early end, where all zeros are written out
_LEAST_REGULAR = 4  # evenly spaced bins that show a width

Edges = Bool[np.ndarray, "sample bin"]


class Listing(NamedTuple):
    """One source's samples in order of year, on all the bins that it could have."""

    edges: Float[np.ndarray, " bin"]
    listed: Edges
    fish: Float[np.ndarray, "sample bin"]  # about how many independent ones


def evident(listing: Listing, blank: Edges) -> Bool[np.ndarray, " sample"]:
    """The samples that list their zeros, and still skip bins in a pattern."""
    zeros = listing.listed & (listing.fish == 0)
    flags = np.zeros(len(zeros), bool)
    for i, own in enumerate(listing.listed):
        steps, places = np.diff(listing.edges[own]), np.flatnonzero(own)
        regular = len(places) >= _LEAST_REGULAR and np.ptp(steps) < 1e-6 * steps[0]
        skips = np.ptp(places) >= len(places)
        alike = (listing.listed == own).all(1)
        same_blanks = blank[i].any() and alike.sum() > 1 and zeros.any()
        flags[i] = (regular and skips and zeros[alike].any()) or same_blanks
    return flags


def inferred(listing: Listing, grid: Bool[np.ndarray, " bin"]) -> Edges:
    """Each sample's bins: the ``grid``, or those that its run of samples lists."""
    bins = np.tile(grid, (len(listing.listed), 1))
    left = np.arange(len(bins))
    while best := _best_run(listing, left, grid):
        span, own = best
        inside = (listing.listed[left] == own).all(1)
        inside[span] = True
        run = left[inside]
        bins[run] = inferred(Listing(listing.edges, listing.listed[run], listing.fish[run]), own)
        left = left[~inside]
    return bins


def _best_run(
    listing: Listing, among: np.ndarray, grid: np.ndarray
) -> tuple[slice, Bool[np.ndarray, " bin"]] | None:
    """The consecutive samples whose absent bins are the least likely to be empty, with theirs."""
    if not len(among):
        return None
    listed, fish = listing.listed[among][:, grid], listing.fish[among][:, grid]
    whole, most, best = listing.fish[:, grid].sum(0), _ENOUGH, None
    # A table that writes out a last zero, and skips no bin, has no habit of leaving zeros out.
    last = listed.shape[1] - 1 - listed[:, ::-1].argmax(1)
    unbroken = (listed.sum(1) == last + 1 - listed.argmax(1)).all()
    is_whole = unbroken and (fish[np.arange(len(last)), last] == 0).any()
    for first in range(len(among)):
        seen, pooled = np.logical_or.accumulate(listed[first:]), fish[first:].cumsum(0)
        zeros = np.logical_or.accumulate((listed & (fish == 0))[first:].any(1))
        for k in np.flatnonzero(~seen.all(1)):
            below, between, above = _missing(seen[k], pooled[k], whole - pooled[k])
            above *= _WHOLE_TABLE if is_whole else 1
            # A size limit cuts off the young as sharply as a first bin that is open.
            if (strength := between + max(below * zeros[k], above)) > most:
                own = grid.copy()
                only_plus = between < _ENOUGH / 2 and above > below * zeros[k]
                own[grid] = np.logical_or.accumulate(seen[k][::-1])[::-1] if only_plus else seen[k]
                if not own[grid].all():
                    most, best = strength, (slice(first, first + k + 1), own)
    return best


def _missing(seen: np.ndarray, fish: np.ndarray, others: np.ndarray) -> tuple[float, float, float]:
    """How many fish a run would have below, between and above its bins, had it used the rest."""
    places = np.flatnonzero(seen)
    beside = np.minimum(fish[places[:-1]], fish[places[1:]])[np.diff(places) > 1]

    def beyond(place: int, rest: np.ndarray) -> float:
        return fish[place] * min(rest.sum() / max(others[place], 1e-9), 1.0)

    return (
        beyond(places[0], others[: places[0]]),
        np.maximum(beside / 2 - _CHANCE, 0).sum(),
        beyond(places[-1], others[places[-1] + 1 :]),
    )
