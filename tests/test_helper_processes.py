"""The processes that share the drawing of a report."""

import os
import time
from pathlib import Path

import pytest

import jaxfish
from jaxfish._results.report import page
from jaxfish._runtime import helpers


@pytest.fixture
def started(monkeypatch):
    monkeypatch.setattr(helpers, "cores", lambda: 3)
    helpers.start("jaxfish._results.report.plates")
    return list(helpers._waiting)


def one_each(given, claim):
    """Each process claims one item, and waits until all three have. Helpers may then fail."""
    folder, boss, fails = given
    own = next(k for k in range(3) if claim(k))
    Path(folder, str(os.getpid())).touch()
    deadline = time.time() + 120
    while len(list(folder.iterdir())) < 3 and time.time() < deadline:
        time.sleep(0.05)
    assert os.getpid() == boss or not fails
    return {k: (k, os.getpid()) for k in range(3) if k == own or claim(k)}


@pytest.mark.parametrize("fails", [False, True])
def test_every_item_is_done_once_and_in_order_even_if_helpers_fail(started, tmp_path, fails):
    numbers, doers = zip(*helpers.shared(one_each, (tmp_path, os.getpid(), fails)), strict=True)
    assert numbers == (0, 1, 2)
    assert set(doers) == {os.getpid(), *([] if fails else (x.pid for x in started))}


def test_a_shared_report_is_the_one_that_is_drawn_alone(started):
    result = jaxfish.load(Path(__file__).parent / "stored" / "ssra_two_fleets_v1")
    together = page.report_files(result)
    assert [helper.returncode for helper in started] == [0, 0]
    assert together == page.report_files(result) and len(together) > 5


def test_a_helper_ends_with_its_input_and_a_dead_one_loses_no_work(started):
    started[0].kill()
    started[0].wait()
    started[1].communicate(timeout=120)  # which closes its input, as the command's exit does
    assert helpers.shared(one_item, None) == ["done"]


def one_item(_, claim):
    return {0: "done"} if claim(0) else {}
