import subprocess
import sys

import pytest

from benchmarks.common import run_measured


def test_a_commands_peak_memory_is_its_own():
    held = b"x" * 400_000_000
    text, usage = run_measured([sys.executable, "-c", "print(len(b'x' * 100_000_000))"])
    assert text == "100000000\n"
    assert 0.1 < usage["peak_gb"] < len(held) / 2e9


def test_a_command_that_fails_is_not_timed():
    with pytest.raises(subprocess.CalledProcessError):
        run_measured([sys.executable, "-c", "raise SystemExit(2)"])
