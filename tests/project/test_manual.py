"""The manual's snippets, page by page, in a copy of the examples and at a small size."""

import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from tests.support.helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(<!-- not run: .+ -->\n *)?```(sh|python)\n((?s:.*?))```")
SMALL = {"training.episodes": 2, "training.checkpoints": 1, "evaluation.test_episodes": 2}
SMALL |= {"evaluation.validation_episodes": 1, "seeds": 0, "training.learning_starts": 0}
FIGURES = {"convergence.md": "rates", "agent.md": "agent", "own-env.md": "uav", "README.md": "sweep"}
FIGURES |= {"own-learner.md": "proposed", "convex-solver.md": "convex_solver"}
SMALL_RUN = f"""
import functools, dtmec_ray
dtmec_ray.run = functools.partial(dtmec_ray.run, changes={SMALL!r}, cpus=1)
"""


def snippets(page, language):
    blocks = BLOCK.findall(page.read_text())
    return "\n".join(textwrap.dedent(code) for skipped, kind, code in blocks if kind == language and not skipped)


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.mark.manual
@pytest.mark.parametrize(
    "page", [page for page in PAGES if snippets(page, "sh") + snippets(page, "python")], ids=name_of
)
@pytest.mark.figures
def test_the_snippets_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    # The README and the tutorials train. The manual's other studies have tests of their own, and are only checked.
    trains = page.parent.name == "tutorials" or page.name == "README.md"
    where = "--cpus=1" if page.name == "README.md" else "--in-process"  # Which spares the start of Ray.
    flags = " ".join([where, *(f"--set={key}={value}" for key, value in SMALL.items())]) if trains else "--dry-run"
    small_run = f'dtmec() {{ if [ "$1" = run ]; then command dtmec "$@" {flags}; else command dtmec "$@"; fi; }}\n'
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for program in (
        ["bash", "-ec", small_run + snippets(page, "sh")],
        [sys.executable, "-c", SMALL_RUN + snippets(page, "python")],
    ):
        done = subprocess.run(program, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=900)
        assert done.returncode == 0, done.stderr
    if trains:
        assert (tmp_path / "results" / "runs" / FIGURES[page.name] / "figures" / "convergence.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_work_in_the_repository_too(page):
    """Sphinx checks the site, which has neither the README nor the repository's paths."""
    links = re.findall(r'\]\(([^)\s]+)\)|src="([^"]+)"', page.read_text())
    for link in [one or other for one, other in links if not one.startswith("http")]:
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text(), flags=re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], link


@pytest.mark.parametrize("page", ["docs/architecture.md", "docs/model.md", "docs/double-dqn.md", "CONTRIBUTING.md"])
def test_the_source_files_that_a_page_names_exist(page):
    named = re.findall(r"`(\w+/[\w/]+\.py)`", (ROOT / page).read_text())
    folders = (ROOT, ROOT / "dtmec_ray", ROOT / "dtmec_ray" / "problems")
    assert named
    assert [name for name in named if not any((folder / name).is_file() for folder in folders)] == []


def test_the_reference_pages_are_those_of_the_code():
    """In a process of its own, since other tests change the classes."""
    code = "import write_reference as w; print(*(p.name for p, text in w.pages().items() if p.read_text() != text))"
    outdated = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT / "docs" / "_sphinx", text=True)
    assert outdated.split() == [], "run make reference"
