"""How the population's lengths go into the bins of the data, and how a sample's tails are cut."""

import numpy as np
from jaxtyping import Float, Int

from jaxfish._io.stock_synthesis.sections import SizeMethod
from jaxfish._methods.stock_synthesis.inputs.files import Files
from jaxfish._methods.stock_synthesis.inputs.rows import Listed

Matrix = Float[np.ndarray, "length bin"]


def length_bins(files: Files) -> Matrix:
    """Of a length that straddles the top of the first bin, Stock Synthesis drops the lower part."""
    edges = np.array(files.control.biology.life.edges)
    whole, lower, upper = _placed(edges, np.maximum(files.data.sections.length_bins, edges[0]))
    lower[:, 0] = 0
    return whole + lower + upper


def size_bins(files: Files, method: SizeMethod) -> Float[np.ndarray, "sex length bin"]:
    life, control, words = files.control.biology.life, files.control, files.data.words
    line, matrices = files.data.sections.lines["size"], []
    for indices in life.weight_indices:
        sizes, middles = np.array(life.edges), life.lengths
        if method.by_weight:
            if any(control.phases[k] >= 0 or control.lines[k].is_varying for k in indices):
                words.refuse("bins of weight where weight at length is estimated or varies", line)
            a, b = files.values[list(indices)]
            sizes, middles = a * sizes**b, a * middles**b
        if (
            (np.diff(method.edges) <= 0).any()
            or not sizes[0] < sizes[-1] >= method.edges[-1]
            or method.in_biomass > method.by_weight
        ):
            raise words.wrong(
                "the bins of a size frequency must rise within the population's sizes, and hold "
                "biomass only if they are weights.",
                line,
            )
        first = 0 if method.keeps_small else int(np.sum(sizes[1:] < method.edges[0]))
        whole, lower, upper = _placed(sizes, method.edges, first)
        if method.in_biomass:
            low, width = sizes[:, None], np.diff(sizes, append=sizes[-1])[:, None]
            whole, lower = whole * middles[:, None], lower * (low + width * lower / 2)
            upper = upper * (low + width * (1 - upper / 2))
        matrices.append(whole + lower + upper)
    return np.array(matrices)


def length_ranges(files: Files, listed: Listed) -> Int[np.ndarray, "row 2"]:
    """The first and the last of the population's bins from which each sample of ages is."""
    sections, edges = files.data.sections, np.array(files.control.biology.life.edges)
    low, high = listed.values[:, 6:8].T
    if sections.length_naming < 3:
        own = edges if sections.length_naming == 1 else np.r_[sections.length_bins, np.nan]
        last = len(own) - (sections.length_naming == 2)
        numbers = np.c_[np.maximum(low, 1), np.where((high <= 0) | (high > last), last, high)]
        lengths = own[np.minimum(numbers, len(own)).astype(int) - 1]
        lengths[low > last] = np.nan
    else:
        high = np.where(high <= 0, edges[-1], np.minimum(high, edges[-1]))
        lengths = np.c_[np.where(low <= 0, edges[0], low), high]
    matches = abs(lengths[..., None] - edges) < 2e-3
    ranges = matches.argmax(-1)
    sound = matches.any(-1).all(1) & (ranges[:, 0] <= ranges[:, 1])
    files.data.words.require(
        listed.rows, sound, "its lengths must be in order, and be those of the population's bins."
    )
    return ranges


def ends_of(
    shares: Float[np.ndarray, " bin"], least: float, added: int, first: int
) -> tuple[int, int]:
    """The bins into which one sex's tails go. The last ``added`` always join the one before."""
    last = len(shares) - 1
    if np.count_nonzero(shares) <= 1:
        return first, last
    first += int(np.sum(np.cumsum(shares[first:-1]) <= least))
    tail = shares[last]
    while last > first and (tail <= least or last >= len(shares) - added):
        last -= 1
        tail += shares[last]
    return first, last


def _placed(sizes: np.ndarray, edges: np.ndarray, first: int = 0) -> tuple[Matrix, Matrix, Matrix]:
    """The lengths that lie within a bin, and the lower and upper parts of those that do not."""
    whole, lower, upper = np.zeros((3, len(sizes), len(edges)))
    tops, ends, place = np.append(edges[1:], np.inf), np.append(sizes[1:], np.inf), 0
    for k in range(first, len(sizes)):
        place += k > first and sizes[k] >= tops[place] - 1e-9
        if ends[k] <= tops[place] + 1e-9 or k == len(sizes) - 1:
            whole[k, place] = 1
        else:
            upper[k, place + 1] = (ends[k] - tops[place]) / (ends[k] - sizes[k])
            lower[k, place] = 1 - upper[k, place + 1]
    return whole, lower, upper
