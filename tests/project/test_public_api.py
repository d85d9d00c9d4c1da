"""Every public name explains itself under help(), with an example that runs."""

import dataclasses
import doctest
import inspect
import os
import pydoc
import re
import subprocess
import sys

import pytest

import dtmec_ray
from tests.support.helpers import ROOT

NEED_RAY = ("embedded_ray", "register_with_rllib")


@pytest.mark.parametrize("name", dtmec_ray.__all__)
def test_help_explains_each_argument_and_field_and_shows_an_example(name):
    thing = getattr(dtmec_ray, name)
    if dataclasses.is_dataclass(thing):
        words = [field.name for field in dataclasses.fields(thing)]
    elif name.endswith("View"):
        words = re.findall(r"self\.([a-z]\w*)", inspect.getsource(thing.__init__))
    elif name.endswith(("Error", "Warning", "Policy")):
        words = []
    else:
        words = list(inspect.signature(thing).parameters)
    explanation, example, _ = inspect.getdoc(thing).partition(">>>")
    assert [word for word in words if not re.search(rf"\b{word}\b", explanation)] == []
    assert example
    shown = pydoc.render_doc(thing, renderer=pydoc.plaintext)
    assert all(line.strip() in shown for line in explanation.splitlines())


def failures(name):
    example = doctest.DocTestParser().get_doctest(
        getattr(dtmec_ray, name).__doc__, {"dtmec_ray": dtmec_ray}, name, "", 0
    )
    return doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed


@pytest.mark.parametrize("name", [name for name in dtmec_ray.__all__ if name not in NEED_RAY])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert failures(name) == 0


@pytest.mark.ray
def test_the_examples_that_start_ray_run(tmp_path):
    code = f"from {__name__} import *; sys.exit(sum(map(failures, NEED_RAY)))"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True)
