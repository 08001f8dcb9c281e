from types import SimpleNamespace

from jaxfish import _progress


def test_a_log_gets_occasional_lines_and_no_estimate_from_the_first_step(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=iter([0, 30, 31, 40, 80]).__next__)
    monkeypatch.setattr(_progress, "time", clock)
    with _progress.progress_bar("Fitting", 100, quiet=False) as advance:
        for amount in (1, 1, 48, 50):
            advance(amount)
    assert capsys.readouterr().err == "Fitting: 1%\nFitting: 50%, about 40 s left\n"
