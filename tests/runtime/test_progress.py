import threading

from tests import made
from xfrk._runtime import progress


def test_a_lazy_fill_says_that_it_learns_first(capsys):
    made.weather(6, (8, 10)).chunk(time=2).frk.fill("z", time=True, progress=True)
    assert "fitting z, learning from the series" in capsys.readouterr().err


def test_a_bar_keeps_time_while_no_step_is_counted(monkeypatch):
    is_redrawn = threading.Event()
    monkeypatch.setattr(progress, "_BEAT", 0.01)
    with progress.showing("work", True):
        monkeypatch.setattr(progress._bar.get(), "refresh", lambda **_: is_redrawn.set())
        assert is_redrawn.wait(30)
