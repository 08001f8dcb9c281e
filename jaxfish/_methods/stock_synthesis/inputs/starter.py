"""``starter.ss``."""

from jaxfish._io.stock_synthesis.words import Words

_VERSION, _OLD_END = 3.30, 999


class Starter:
    """Settings that only steer Stock Synthesis's own run or its files are passed over."""

    def __init__(self, words: Words) -> None:
        self.words = words
        self.data, self.control = (
            (words.word(f"the name of the {kind} file"), words.line) for kind in ("data", "control")
        )
        self.from_parameters = bool(words.whole(0, 1, "where the starting values are"))
        self.source_line = words.line
        words.number("the detail of the display")
        if words.number("the detail of the report") == 3:
            while words.number("a part of the report, or -999") != -999:
                pass
        words.numbers(3, "a switch for an output file")
        self.all_priors = words.whole(0, 1, "whether fixed parameters' priors count")
        self.soft_bounds = words.whole(0, 1, "the switch for soft bounds")
        words.number("the number of data files to write")
        self.last_phase, self.phase_line = words.whole(-99, 9999, "the last phase"), words.line
        *_, self.jitter = words.numbers(3, "the burn-in, the thinning or the jitter")
        self.reported = [words.whole(-9999, 9999, "a year with standard errors") for _ in range(2)]
        extra = words.whole(0, 9999, "the number of other years with standard errors")
        self.reported_extra = words.numbers(extra, "a year with standard errors").tolist()
        words.number("the convergence criterion")
        self.peel, self.peel_line = words.whole(-999, 0, "the retrospective year"), words.line
        self.summary_age = words.whole(0, 999, "the first age of the summary biomass")
        self.depletion_basis = self._basis(6, "depletion")
        if self.depletion_basis == 5:
            words.refuse("depletion against the dynamic unfished SSB (basis 5)")
        self.depletion_level = words.number("the share of depletion's basis")
        self.spr_basis = words.whole(0, 5, "the basis of SPR")
        self.f_reporting = words.whole(0, 5, "how F is reported")
        ages = range(2 * (self.f_reporting >= 4))
        self.f_ages = [words.whole(-999, 999, "an age of the reported F") for _ in ages]
        self.f_basis = self._basis(3, "F")
        self._read_the_end()

    def _basis(self, most: int, of: str) -> int:
        code = self.words.number(f"the basis of {of}")
        if code < 0 or int(code) % 10 > most:
            raise self.words.lost(f"the basis of {of}, from 0 to {most}, not {code:g}")
        if code % 1 or code >= 20:
            self.words.refuse(f"{of} reported as a logarithm or as a mean of years ({code:g})")
        return int(code) % 10

    def _read_the_end(self) -> None:
        """Later versions have added a seed, and then a switch."""
        words, last = self.words, list[float]()
        while (value := words.number("3.30, which ends the file")) != _VERSION:
            if value == _OLD_END and not last:
                raise words.wrong(
                    "999 ends a starter file of Stock Synthesis 3.24, and only 3.30 is read. "
                    "Convert the model with ss_trans."
                )
            if len(last) == 4:
                raise words.lost(f"3.30, which ends the file, not {value:g}")
            last.append(value)
        self.keeps_curve = len(last) == 4 and bool(last[3])
