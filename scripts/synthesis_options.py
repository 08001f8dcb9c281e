"""The edits that make each of ``synthesis_variants``."""


def long(*values: float, phase: int = -3, varies: str = "0 0 0 0 0 0 0", prior: str = "") -> str:
    """A line of a parameter for each value, with bounds well clear of it."""
    return "\n".join(f"{short(x, phase=phase, prior=prior)} {varies}" for x in values)


def short(*values: float, phase: int = -3, prior: str = "") -> str:
    ends = ((x / 4, x * 3) if x > 0 else (2 * x - 2, 2) for x in values)
    return "\n".join(
        f"{low:g} {high:g} {x:g} {prior or '0 1 0'} {phase}"
        for x, (low, high) in zip(values, ends, strict=True)
    )


def _without(*comments: str) -> dict[str, str]:
    return dict.fromkeys(comments, "")


def _row(*values: object) -> str:
    return " ".join(map(str, values))


_MALES = "male M", "male young length", "male old length", "male K", "male young CV", "male old CV"
_ENVIRONMENT = {
    "environmental variables": "\n".join(
        ["1", *(f"{year} 1 {(year * 7 % 11 - 5) / 5}" for year in range(2003, 2023)), "-9999 0 0"]
    )
}
_DISCARDS = "discard mortality inflection", "discard mortality width", "discard mortality level"
_RETENTION = "retention inflection", "retention width", "retention asymptote", "retention of males"
_BY_AGE = _row(*(round(0.2 + 0.4 / (age + 1), 3) for age in range(13)))
_AGES = _row(*[0, 1, 4, 9, 5, 3, 1, 1, 0, 2] * 2)


def _survey(pattern: str, lines: str) -> dict[str, str]:
    return {"survey by length": pattern, "survey inflection": lines, "survey width": ""}


def _line(pattern: str, lines: str) -> dict[str, str]:
    return {"line by age": pattern, "line inflection": lines, "line width": ""}


def _index(fleet: int, units: str, *values: float, se: float = 0.2) -> dict[str, str]:
    rows = (f"{2005 + 3 * k} 7 {fleet} {x} {se}" for k, x in enumerate(values))
    return {
        f"index of fleet {fleet}": f"{fleet} {units} 0",
        "end of index": "\n".join([*rows, "@"]),
    }


VARIANTS: dict[str, dict[str, str]] = {
    "plain": {},
    "pope": {
        "method of F": "1 0.9",
        "recruitment curve": "2 0 0",
        "steepness": long(1.2),
        "kind of M": "1 3 1 4 9",
        "female M": long(0.35, 0.22, 0.18),
        "male M": long(0.3, 0.25, 0.2),
        "kind of maturity": "2",
        "maturity": long(3.5),
        "maturity slope": long(-2),
        "reported F": "3",
        "basis of SPR": "1",
        **_survey("24 0 0 0", long(30, -1, 4, 5, -999, -999)),
        **_line("17 0 0 6", long(-1000, 0, 1.2, 0.8, 0.5, 0.1, -0.2)),
    },
    "free_f": {
        "method of F": "2 2.9 0.08 1 0",
        "end of catch": "-999 1 1 150 0.1\n@",
        "survey catchability": short(0.04, phase=1) + "\n3 3 0 1 0 0",
        "log q": "@\n" + long(0.1, 0.05, phase=3),
        "recruitment curve": "3 1 0",
        "recruitment deviations": "1 2003 2021 2",
        "advanced options": "1 1994 3 0 1",
        "autocorrelation": long(0.3),
        "kind of M": "2 5",
        "reported F": "4 3 7",
        "basis of F": "1",
        "ballpark F": "0.2 2012",
        "benchmarks and MSY": "2 2",
        **_survey("27 0 0 3", long(0, 0.2, -0.01, 15, 30, 50, -2, 0, -0.3)),
        **_line("20 0 3 0", long(6, -1, 1.5, 2, -5, 0.5) + "\n" + long(0.5, 0.2, -0.3, 0.4, 0.8)),
    },
    "offsets": {
        "offsets of males": "2",
        **dict(zip(_MALES, map(long, (0.1, 0.02, -0.08, 0.1, -0.1, 0.1)), strict=True)),
        "kind of growth": "2 1 10 0.2 0",
        "female K": "@\n" + long(1.4),
        "male K": long(0.1, -0.1),
        "spread of length": "0.1 1",
        "kind of fecundity": "2",
        "eggs": long(1e-6),
        "eggs slope": long(3.5),
        "subseasons, and the month of spawning": "4 4",
        "settlement": "1 1 1 1",
        "recruitment curve": "8 0 0",
        "steepness": "@\n" + long(1.2),
        "control rule": "3 0.5 0.2 0.85",
        "basis of depletion": "2 1",
        "basis of SPR": "2",
        "trawl by length": "1 2 1 0",
        "discard mortality of males": "@\n" + long(35, 0, -0.2, -0.6),
        **_line("19 0 0 0", long(4, 2, 9, 1, 1, 0)),
    },
    "varying": {
        **_ENVIRONMENT,
        "female M": long(0.2, phase=3, varies="101 0 0 0 0 0 0"),
        "female K": long(0.25, phase=2, varies="0 2 2005 2020 4 0 0"),
        "female weight": long(1e-5, varies="0 0 0 0 0 1 0"),
        "maturity": long(38, varies="0 0 0 0 0 -2 0"),
        "share of females": "\n".join(
            ["@", short(0.1), short(0.02), short(0), short(0.1), short(34, 2010, 4)]
        ),
        "regime": long(0, varies="201 0 0 0 0 0 0"),
        "autocorrelation": "@\n" + short(0.3, phase=4),
        "log q": long(-1, phase=1, varies="0 3 2004 2022 5 0 0") + "\n" + short(0.1, 0),
        "trawl inflection": long(30, phase=2, varies="0 24 2006 2018 5 0 0"),
        "retention from 2015": "\n".join([short(2, 0.5), "@"]),
        "years of selectivity, mix and recruits": "-4 0 -2 0 -999 0 1",
    },
    "samples": {
        "lengths of fleet 1": "0.01 0.001 3 2 1 1 1",
        "lengths of fleet 3": "0.005 0.001 0 0 2 2 1",
        "line width": "@\n" + long(1, 4, phase=4, prior="0 1.8 6"),
        "ageing errors": "\n".join(["2", _row(*[-1] * 13), _row(*[-1] * 13)]),
        "cohort growth": "@\n" + long(1, 0.1, -0.5, 0, 0.2, 1.2, 0.3),
        "end of age": "\n".join(
            [*(f"2010 7 1 3 2 2 {x} {x + 3} 26 {_AGES}" for x in (33, 39, 45)), "@"]
        ),
        "mean sizes": "1 30\n2008 7 1 1 2 0.25 0.2\n2012 7 2 0 1 48 0.1\n-9999 0 0 0 0 0 0",
        "mean sizes at age": "\n".join(
            [
                "1",
                _row("2011 7 3 3 0 1 1", *[*range(24, 64, 4)] * 2, _AGES),
                _row(-9999, *[0] * 46),
            ]
        ),
        "size frequencies": "1 4 2 3 0.001 1\n20 30 40 50\n1 2013 7 2 3 0 40 1 4 9 6 2 5 9 4",
        "variance adjustments": "1 3 0.05\n2 1 0.1\n3 1 0.05\n5 2 0.6\n6 3 0.5\n@",
        "lambdas": "1 3 1 2 1\n5 3 1 0.5 1\n10 1 1 0.8 1\n@",
        "discards of fleet 1": "1 1 20",
        "index of fleet 3": "3 1 8 0",
        "survey catchability": "3 1 0 0 1 1",
    },
    "forecast": {
        "method of F": "4 2.9\n2 0.05 2\n-9999 1 1\n4",
        "fleet 2": "1 -1 1 2 1 line",
        "cohort growth": "@\n" + long(0.9),
        "benchmarks and MSY": "3 2",
        "targets of SPR and depletion": "0.5 0.35 0.5",
        "mix of fleets in the benchmarks": "2",
        "kind of forecast, its years and its multiple of F": "2 8 1",
        "control rule": "2 0.5 0.1 -1\n2025 1\n2027 0.9\n2030 0.8\n-9999 0",
        "loops and recruits": "3 3 2 0.8 0",
        "first year of caps, and implementation error": "2027 0.1",
        "mix of fleets, and basis of the catch": "2 3\n1 1 0.6\n1 2 0.4\n-9999 0 0",
        "caps of fleets": "1 500\n@",
        "allocation": "1 1\n2 2\n@\n2027 0.7 0.3\n-9999 1 1",
        "basis of stated catches": "-1",
        "stated catches": "2025 1 1 400 3\n2025 1 2 0.1 99\n2026 1 1 450 2\n-9999 1 1 0 2",
        "reported F": "5 2 8",
        "basis of F": "2",
        "priors of fixed parameters": "1",
        "female K": long(0.25, phase=2, prior="0.3 0.05 5"),
        "female old length": long(58, phase=2, prior="4.1 0.1 4"),
        "survey width": long(10, phase=2, prior="0 2 1"),
    },
    "by_age": {
        "kind of M": f"3\n{_BY_AGE}\n{_BY_AGE}",
        **_without("female M", "male M"),
        "kind of growth": "3 0.5 999 -998 0\n2 2 4",
        "female K": "@\n" + long(1.1, 0.9),
        "male K": "@\n" + long(1.05, 0.95),
        "spread of length": "0 2",
        "female young CV": long(2),
        "female old CV": long(5),
        "kind of maturity": "3\n" + _row(0, 0, 0.1, 0.4, 0.8, *[1] * 8),
        "settlement": "1 4 1 0",
        "recruitment curve": "4 0 0",
        "kind of forecast, its years and its multiple of F": "4 3 1.2",
        **_index(2, "0 -1", 2.1, 1.6, 1.2, 1.0),
        "survey catchability": "2 1 0 0 0 0\n@",
        "log q": long(0.001, phase=1) + "\n@",
        "trawl by length": "0 0 0 0",
        "trawl by age": "12 2 0 0",
        **_without("trawl inflection", "trawl width", *_RETENTION, *_DISCARDS),
        **_without("discard mortality of males", "retention from 2015"),
        "survey width": "@\n" + long(2, 1.5, 2.5, 0.6, 4, 0.3, 1, 1, 0.5, 0),
        **_line("14 0 0 0", long(-8, -6, -4, -2, 0, 1, 2, 2, 1, 1, 0, -999, -999)),
    },
    "one_more": {
        "platoons": "3 0.7 -1 1 1",
        "offsets of males": "3",
        **dict(zip(_MALES, map(long, (0.1, 0.02, -0.08, 0.1, -0.1, 0.1)), strict=True)),
        "female old CV": long(-0.2),
        "kind of fecundity": "3",
        "eggs slope": long(1.1),
        "recruitment curve": "6 0 0",
        "recruitment deviations": "3 2001 2022 2",
        "retrospective year": "-3",
        "trawl by length": "1 4 0 0",
        "retention of males": "@\n" + long(60, 3, -2),
        "line by length": "5 0 0 1",
        **_survey("6 0 0 4", long(3, 20) + "\n" + long(12, 60, -3, -0.5, 0, -0.4)),
        **_index(1, "2 0", 0.1, 0.2, 0.25, 0.2),
        "survey catchability": "1 1 0 0 0 0\n@",
        "log q": long(0.1, phase=1) + "\n@",
        **_line("27 0 0 3", long(0, 1, 0, 1, 5, 9, -4, -0.5, 0)),
        "deviations by year and age": "\n".join(
            ["1", "2 2010 2016 3 6 3 1 2 4 0 1", short(0.4, 0.3, 0.2), _row(-9999, *[0] * 10)]
        ),
    },
    "shapes": {
        "kind of growth": "8 0 999 -998 0",
        "female young length": long(10),
        "female K": long(9, 0.7),
        "male young length": long(10),
        "male K": long(8, 0.8),
        "spread of length": "0 4",
        "kind of M": "5 1",
        "female M": long(0.4, -0.8, 25, 0.2),
        "male M": long(0.45, -0.8, 25, 0.22),
        "recruitment curve": "7 0 0",
        "steepness": long(0.5, 1.2),
        "kind of fecundity": "5",
        "eggs": long(0.1),
        "eggs slope": long(3),
        "kind of forecast, its years and its multiple of F": "3 4 1",
        "loops and recruits": "2 3 0 1 0",
        **_index(2, "33 0", 8000, 9000, 12000, 7000),
        "survey catchability": "2 1 0 0 0 0\n3 5 0 0 0 0",
        "log q": long(0.1, phase=1) + "\n@\n" + long(50),
        "line by length": "22 0 0 0",
        **_survey("25 0 0 0", long(45, -1, 4.5, 5) + "\n" + long(0.2, 0.4, 0.1)),
        **_line("26 0 0 0", long(0.8, 0.4, 0.1)),
    },
}
