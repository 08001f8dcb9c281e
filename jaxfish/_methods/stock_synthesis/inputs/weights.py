"""``wtatage.ss``."""

import numpy as np

from jaxfish._io.stock_synthesis.data_file import DataFile
from jaxfish._io.stock_synthesis.words import END, Words
from jaxfish._methods.stock_synthesis.schedule import Weights
from jaxfish._runtime import limits

_FECUNDITY, _START = -2, 0  # in the place of a fleet. Mid-year weights are -1, and are not needed


def read_weights(words: Words, data: DataFile, horizon: int, needed: list[int]) -> Weights:
    """By row. The ``needed`` fleets, counted from 0, must have weights in every year."""
    oldest, fleets = words.whole(0, limits.AGES, "the oldest age"), len(data.fleets)
    rows = []
    while not words.next_word.startswith(str(END)):
        row = words.row(7 + oldest, "a row of weights, or -9999")
        if (row[:6] % 1).any() or row[5] < _FECUNDITY or row[2:5].min() < 1:
            raise words.lost("a year, season, sex, growth pattern, birth season and fleet")
        rows.append(row)
    filled = {row[5] for row in rows if row[0] < 0}
    latest = {
        fleet: max(abs(x[0]) for x in rows if x[5] == fleet) for fleet in {x[5] for x in rows}
    }
    table = np.full((horizon - data.first + 2, fleets + 3, data.sexes, data.oldest_age + 1), np.nan)
    ages = 6 + np.minimum(np.arange(data.oldest_age + 1), oldest)
    for row in rows:
        year, season, sex, pattern, birth, fleet = row[:6]
        if abs(season) > 1 or sex > data.sexes or max(pattern, birth) > 1 or fleet > fleets:
            continue
        # A negative year or season carries on to the later years or fleets, as does the last year.
        first = int(min(max(abs(year), data.first), horizon + 1)) - data.first + 1
        onward = year < 0 or (max(abs(year), data.first) == latest[fleet] and fleet not in filled)
        columns = slice(int(fleet) + 2, None if season < 0 else int(fleet) + 3)
        table[first : None if onward else first + 1, columns, int(sex) - 1] = row[ages]
    table[0] = table[1]
    wanted = [(_FECUNDITY, 1), *((k, data.sexes) for k in (_START, *(k + 1 for k in needed)))]
    for fleet, sexes in wanted:
        if len(gaps := np.argwhere(~(table[1:, fleet + 2, :sexes] >= 0))):
            raise words.wrong(
                f"fleet {fleet} has no weights, or a negative one, for sex {gaps[0, 1] + 1} in "
                f"{data.first + gaps[0, 0]}. Add the row, or make an earlier row's year negative."
            )
    table = np.nan_to_num(table)
    return Weights._make([table[:, _START + 2], table[:, _FECUNDITY + 2], table[:, 3:]])
