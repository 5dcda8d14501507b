import sys
from types import SimpleNamespace

import rich.console

from ssm_gpo.runtime.progress import ProgressBar


def show(**options):
    with ProgressBar("Fitting", None, unit="evaluations", **options) as bar:
        bar.update(1, "first")
        bar.update(12, "beta[red] = 2")


def test_in_a_terminal(capsys):
    show()
    assert "12 evaluations" in capsys.readouterr().err
    show()
    assert "beta[red] = 2" in capsys.readouterr().err
    show(enabled=False)
    assert capsys.readouterr() == ("", "")


def test_in_a_notebook_one_output_is_updated(monkeypatch):
    outputs = []

    def display(table, display_id):
        outputs.append([table])
        return SimpleNamespace(update=outputs[-1].append)

    with monkeypatch.context() as patch:
        patch.setattr(rich.console, "_is_jupyter", lambda: True)
        patch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
        show()
    (versions,) = outputs
    assert "12 evaluations" in versions[-1]._repr_mimebundle_(None, None)["text/html"]
