"""Rounding, and words for identifiers."""

import pytest

from jaxfish._results.report.rounding import interval, to_error
from jaxfish._results.report.vocabulary import _QUANTITIES, in_prose


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2284.5, 1, "2,280"),
        (2284.5, 60, "2,300"),
        (2284.5, 1e5, "2,000"),
        (0.4671, 0.006, "0.47"),
        (0.4671, float("nan"), "0.467"),
        (-0.08, 0.007, "-0.08"),
        (0.0, 0.0, "0"),
    ],
)
def test_a_number_is_rounded_to_its_error(value, error, text):
    assert to_error(value, error) == text


def test_a_long_tail_has_fewer_figures_and_a_constant_no_interval():
    assert interval(2510, 1243, 6234, 20) == "1,240 to 6,200" and not interval(1, 1, 1 + 1e-9, 0)


def test_keys_files_and_quoted_names_stay_as_they_are():
    kept = "model.max_f, 'f_msy', a/f_msy.csv, max_f = 3 and north_sea"
    assert in_prose(f"f_over_f_msy, r0. {kept}") == f"F/Fmsy, R0. {kept}"


def test_any_quantity_that_a_check_may_name_is_put_in_words():
    assert in_prose("for catch_cv of rockfish") == "for catch CV of rockfish"
    assert not [name for name in _QUANTITIES if "_" in in_prose(name)]
