"""Running a study in the current folder, and reading what it printed."""

import contextlib
import re
from pathlib import Path

import pandas as pd

from tests.support.helpers import run_here, without_figures


def run(*changes, study="study.yaml", out="out", expect=0, figures=False):
    with contextlib.nullcontext() if figures else without_figures():
        return run_here(study, out, *changes, expect=expect)


def refusal(*changes, study="study.yaml"):
    """The message of a study that is refused before it writes anything."""
    message = run(*changes, study=study, out="refused", expect=2).err
    assert not Path("refused").exists()
    return message


def table(name="summary", out="out"):
    return pd.read_csv(f"{out}/{name}.csv")


def means(column="episode_return", out="out"):
    return table(out=out).set_index("scheme")[column]


def latex(name="study", out="out"):
    """With each heading in one line."""
    text = Path(f"{out}/tables/{name}.tex").read_text(encoding="utf-8")
    return re.sub(r"\\shortstack\[.\]\{(.*?)\}(?= &| \\\\)", lambda found: found[1].replace("\\\\", " "), text)


def bold_rows(name="study", out="out"):
    """The cells before the first bold one, in each row that has one."""
    return [
        tuple(line.partition(r" & \textbf")[0].split(" & "))
        for line in latex(name, out).splitlines()
        if r"\textbf" in line
    ]


def report(out="out"):
    return Path(f"{out}/report.html").read_text(encoding="utf-8")


def captions(out="out"):
    return re.findall("<figcaption>(.*?)</figcaption>", report(out), re.DOTALL)
