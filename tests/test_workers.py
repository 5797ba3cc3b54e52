import sys
from types import SimpleNamespace

import pytest

import pl_mpsprep as mp


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("output", ["file", "terminal", "notebook"])
def test_bars_show_for_long_work_that_somebody_watches(output, is_long, monkeypatch, capsys):
    monkeypatch.setattr("pl_mpsprep._workers._QUIET_SECONDS", 0 if is_long else 60)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: output == "terminal")
    if output == "notebook":
        shell = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
        monkeypatch.setitem(sys.modules, "IPython", shell)
    mp.plan(mp.states.haar(6, 2, seed=0)).resources()
    assert ("Synthesising" in capsys.readouterr().err) == (is_long and output != "file")
