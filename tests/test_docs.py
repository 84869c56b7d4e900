"""The snippets in the README and the docs run, and the API page is whole."""

import doctest
import inspect
import re
import shlex
import textwrap
from pathlib import Path

import mne
import numpy as np
import pytest

import mne_altproj
from mne_altproj._cli import main

from .bids.studies import simulate, write_subject
from .public import public_objects

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("doc/*.rst"))]


def snippets(page, language):
    """Return a page's code. A block with options is marked as not run."""
    text = page.read_text("utf-8")
    fenced = re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)
    indented = re.findall(rf"code-block:: {language}\n\n((?:   .*\n|\n)+)", text)
    return "\n".join(map(textwrap.dedent, fenced + indented))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if snippets(p, "python")], ids=lambda p: p.name
)
def test_python(page, audvis, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(snippets(page, "python"), names)
    assert len(names["dipoles"]) >= 2


@pytest.mark.slow
def test_commands(head, free, fixed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (sim,) = simulate(head.info, fixed, ["tone"])
    write_subject(Path("study"), "01", [sim.evoked], free, sim.noise_cov)
    for name, contents in (("ave", sim.evoked), ("fwd", free), ("cov", sim.noise_cov)):
        contents.save(f"tone-{name}.fif")
    lines = [line for page in PAGES for line in snippets(page, "sh").splitlines()]
    commands = [shlex.split(line) for line in lines if line.startswith("mne-altproj")]
    assert [main(command[1:]) for command in commands] == [0] * 4


def test_the_api_page_lists_what_is_public():
    listed = set(re.findall(r"^   ([\w.]+)$", (ROOT / "doc/api.rst").read_text(), re.M))
    packages = {"bids", "datasets", "simulation", "viz"}
    inner = {
        f"{p}.{name}" for p in packages for name in getattr(mne_altproj, p).__all__
    }
    assert listed == set(mne_altproj.__all__) - packages | inner


def test_every_docstring_stands_alone():
    for name, function in public_objects().items():
        assert not re.search(
            r"(?i)as in :(func|meth):`(?!mne\.)|\$\w", function.__doc__
        ), name
        if inspect.isfunction(function):
            section = inspect.getdoc(function).split("Returns\n")[0]
            listed = re.findall(r"(?m)^(\w+) : ", section)
            parameters = [
                x for x in inspect.signature(function).parameters if x != "self"
            ]
            assert listed == parameters, name


def test_every_public_docstring_has_an_example():
    assert [
        name for name, x in public_objects().items() if ">>>" not in x.__doc__
    ] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_docstrings_examples(
    audvis, sep, visual, words, head, free, sim, tmp_path, monkeypatch
):
    """They run with the names that the API page promises."""
    monkeypatch.chdir(tmp_path)
    write_subject(Path("study"), "01", [sim.evoked], free, sim.noise_cov)
    names = {name: getattr(mne_altproj, name) for name in mne_altproj.__all__}
    names["mne"], objects = mne, public_objects()
    runner = doctest.DocTestRunner()

    def run(name):
        test = doctest.DocTestParser().get_doctest(
            objects[name].__doc__, names, name, None, 0
        )
        assert not runner.run(test, clear_globs=False).failed, name
        return test.globs

    names["patches"] = run("fit_patch_source")["patches"]
    names["bootstrap"] = run("bootstrap_ap")["bootstrap"]
    names |= run("apply_ap")
    evoked = names["evoked"]
    names["data_cov"] = mne.Covariance(
        np.cov(evoked.data), evoked.ch_names, [], [], 100
    )
    for name in objects:
        run(name)
