"""The demo prints a right fit and saves its figure safely."""

import matplotlib.pyplot as plt
import numpy as np
from numpy.testing import assert_allclose

from mne_altproj._cli import main


def errors(text, method, n=3):
    lines = text[text.index(method) + len(method) :].splitlines()[:n]
    return [float(line.split()[3]) for line in lines]


def assert_dipoles_on_truth(view):
    (truth,) = [x.get_offsets() for x in view.collections if x.get_label() == "truth"]
    dots = np.vstack([x.get_xydata() for x in view.lines if x.get_marker() == "o"])
    assert_allclose(np.sort(truth, axis=0), np.sort(dots, axis=0), atol=1)


def test_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "altproj-demo.png").write_text("precious")
    assert main(["demo", "--out", "altproj-demo.png"]) == 1
    assert "exists" in capsys.readouterr().err
    figures = []
    with monkeypatch.context() as patch:
        patch.setattr(plt, "close", figures.append)
        assert main(["demo"]) == 0
    for view in figures[-1].axes[:3]:
        assert_dipoles_on_truth(view)
    text = capsys.readouterr().out
    assert max(errors(text, "apply_ap")) < 1 < 15 < max(errors(text, "rap_music"))
    assert (tmp_path / "altproj-demo.png").read_text() == "precious"
    assert (tmp_path / "altproj-demo-2.png").read_bytes().startswith(b"\x89PNG")


def test_real_demo(audvis, tmp_path, capsys):
    assert main(["demo", "--real", "--out", str(tmp_path / "a.png")]) == 0
    assert max(errors(capsys.readouterr().out, "apply_ap", 2)) < 15
