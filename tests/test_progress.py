import os
import subprocess
import sys
from types import SimpleNamespace

from jaxfish._runtime import progress as _progress
from tests.helpers import EXAMPLES


def test_a_log_gets_occasional_lines_and_no_estimate_from_the_first_step(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=iter([0, 30, 31, 40, 80]).__next__)
    monkeypatch.setattr(_progress, "time", clock)
    with _progress.progress_bar("Fitting", 100, quiet=False) as advance:
        for amount in (1, 1, 48, 50):
            advance(amount)
    assert capsys.readouterr().err == "Fitting: 1%\nFitting: 50%, about 40 s left\n"


def test_silence_is_broken_with_what_is_under_way(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_FIRST_SIGN", 0.01)
    with _progress.activity("compiling"), _progress.signs_of_life("ssra"):
        assert _progress._spoken.wait(30)
    assert capsys.readouterr().err.startswith("ssra: compiling, ")


def test_a_command_speaks_before_its_fit_has_compiled(tmp_path):
    command = [sys.executable, "-m", "jaxfish", "ssra", EXAMPLES / "simulated_stock" / "ssra.toml"]
    environment = os.environ | {"JAXFISH_CACHE": "off"}
    with subprocess.Popen(
        [*command, "--out", tmp_path], stderr=subprocess.PIPE, env=environment
    ) as process:
        line = process.stderr.readline()
        process.kill()
    assert line.startswith(b"ssra: ") and line.endswith(b" s so far\n")
