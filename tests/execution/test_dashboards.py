"""Both dashboards on a real sweep, as a user opens them."""

import contextlib
import json
import os
import re
import subprocess
import urllib.request
from types import SimpleNamespace

import pandas as pd
import pytest

from tests.support.browser import open_page
from tests.support.helpers import DTMEC, wait_for
from tests.support.runs import start

pytestmark = [pytest.mark.ray, pytest.mark.xdist_group("dashboards")]
STUDY = """\
scenario: {users: 3, slots: 20}
schemes: [paper_ddqn]
training: {episodes: 30, checkpoints: 2, batch_size: 32, hidden: [16], learning_starts: 60, parallel_episodes: 5}
evaluation: {test_episodes: 2, validation_episodes: 2}
sweep:
  training.learning_rate: [1e-3, 1e-2, 1e-4]
  training.steps_per_update: [4, null]
"""
TOKEN = "a-token-for-this-test"
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(url, **headers):
    with DIRECT.open(urllib.request.Request(url, headers=headers), timeout=30) as answer:
        return answer.read().decode()


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """A run with `--dashboard`, and what that dashboard said while it ran."""
    folder = tmp_path_factory.mktemp("sweep")
    (folder / "study.yaml").write_text(STUDY)
    out = folder / "out"
    run = start(folder / "study.yaml", out, "--cpus=1", "--dashboard", env=os.environ | {"RAY_AUTH_TOKEN": TOKEN})
    try:
        url = next(found[0] for line in run.stderr if (found := re.search(r"http://\S+", line)))

        def trial_actors():
            assert run.poll() is None, "the run ended before its dashboard showed a trial"
            with contextlib.suppress(OSError):
                listed = json.loads(fetch(f"{url}/api/v0/actors", Authorization=f"Bearer {TOKEN}"))
                return [a for a in listed["data"]["result"]["result"] if "Trial" in a["class_name"]]

        actors, page = wait_for(trial_actors, pause_s=0.3), fetch(url)
        with pytest.raises(OSError, match="401") as refusal:
            fetch(f"{url}/api/v0/actors")
        stderr = run.communicate(timeout=600)[1]
    finally:
        if run.poll() is None:
            run.kill()
    assert run.returncode == 0, stderr
    return SimpleNamespace(out=out, url=url, actors=actors, page=page, refusal=refusal.value)


@pytest.fixture(scope="module")
def board(sweep):
    arguments = [*DTMEC, "dashboard", str(sweep.out), "--port=0"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        try:
            url = re.search(r"http://\S+", server.stdout.readline())[0]
            wait_for(lambda: len(json.loads(fetch(f"{url}data/plugin/scalars/tags"))) == 6, pause_s=0.3)
            yield url
        finally:
            server.terminate()


def test_rays_dashboard_shows_the_trials_on_loopback_to_whoever_has_the_token(sweep):
    assert sweep.url.startswith("http://127.0.0.1:")
    assert "<title>Ray Dashboard</title>" in sweep.page
    assert sweep.actors
    assert sweep.refusal.code == 401


def test_tensorboard_has_each_curve_by_episode_beside_the_released_tags(sweep, board):
    curves = pd.read_csv(sweep.out / "curves.csv").query("train_episodes > 0")
    own = curves[(curves["training.learning_rate"] == 0.01) & (curves["training.steps_per_update"] == 4)]
    tags = json.loads(fetch(f"{board}data/plugin/scalars/tags"))
    (run,) = (name for name in tags if "rate-0.01_steps_per_update-4" in name)
    assert {"ray/tune/validation_objective_j", "ray/tune/objective_j", "ray/tune/done"} <= set(tags[run])
    points = json.loads(fetch(f"{board}data/plugin/scalars/scalars?run={run}&tag={min(tags[run])}"))
    assert [step for _, step, _ in points] == [5, 10, 15, 20, 25, 30]
    assert [value for *_, value in points] == pytest.approx(list(own["validation_objective_j"]), rel=1e-6)


def test_tensorboard_opens_on_the_learning_curves_without_smoothing(board):
    with open_page(board) as page:
        assert "1_validation_objective_j" in page.locator("scalar-card .tag").first.inner_text()
        assert page.locator(".scalars-smoothing input[type=number]").input_value() == "0"


@pytest.mark.parametrize(
    ("key", "expected"),
    [
        ("training.learning_rate", ["0.010000", "0.0010000", "0.00010000"]),
        ("training.steps_per_update", ["null", "4"]),  # A column of both numbers and text.
    ],
)
def test_the_hparams_tab_sorts_by_a_swept_key(board, key, expected):
    with open_page(f"{board}?smoothing=0#hparams") as page:
        for menu, choice in (("Sort by", key), ("Direction", "Descending")):
            page.locator(f"paper-dropdown-menu[label='{menu}']").click()
            page.locator(f"paper-dropdown-menu[label='{menu}'] paper-item", has_text=choice).first.click()
        table = page.locator("tf-hparams-table-view")

        def column():
            cells = [text.strip() for text in table.locator(".table-cell").all_inner_texts()]
            return [cell for cell in cells if cell in expected]

        wait_for(lambda: column() == sorted(expected * (6 // len(expected)), key=expected.index), timeout_s=20)
