"""`status`, `report` and a rerun with nothing to do, on 1,000 checkpoints in an S3 that takes 20 ms a request.

The rerun is also timed on a disk, beside the work of ten earlier studies. Times leave out Python's imports.
"""

import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.common import ROOT
from dtmec_ray.config.yaml_files import dump_yaml
from dtmec_ray.runs.folder import record_study
from dtmec_ray.runs.inventory import read_state
from dtmec_ray.runs.manifest import CellRecord, Manifest
from dtmec_ray.runs.records import TRIALS, TrialRecord, evaluation_key, save_evaluation
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work
from tests.support.s3 import serving

STORED = ROOT / "tests" / "formats" / "run_v1"
STUDY = {"schemes": ["paper_ddqn"], "seeds": list(range(100)), "training": {"episodes": 9, "checkpoints": 9}}
TIMER = """
import contextlib, io, sys, time
import dtmec_ray.cli.running, dtmec_ray.learning.trial_config, dtmec_ray.reporting.build
from dtmec_ray.cli.main import app
started_s = time.perf_counter()
with contextlib.redirect_stdout(io.StringIO()):
    app(sys.argv[1:], standalone_mode=False)
print(time.perf_counter() - started_s)
"""


def fill(folder, study=STUDY):
    """A finished run, with a stored run's policy and rows standing in for each checkpoint's."""
    manifest, stored = read_state(Store(STORED))
    example = manifest.cells[0]
    model = stored.checkpoints(example)[-1]
    files = {path.name: path.read_bytes() for path in (STORED / model.policy).iterdir()}
    tested = stored.store.read_json(stored.result(example, "test", model).file)
    results = {
        "validation": {"means": stored.result(example, "validation", model).means},
        "test": {"rows": tested["rows"][:1] * 50, "rounds": tested["rounds"][:1] * 50},
        "details": {"decision_s": 0.0, "values": {}, "trace": []},
    }
    store, work = Store(folder), plan_work(load_study(study))
    cells = [CellRecord.of(cell) for cell in work.cells]
    for cell in cells:
        record = TrialRecord(f"{TRIALS}/{cell.policy}")
        for stop in cell.stops:
            curve = [model.curve[-1] | {"train_episodes": stop}]
            checkpoint = replace(
                model, stop=stop, episodes=stop, policy=f"policies/{cell.policy}_ep{stop}", curve=curve
            )
            record.checkpoints.append(checkpoint)
            for name, content in files.items():
                store.write(f"{checkpoint.policy}/{name}", content)
            for use, scoring in cell.scorings.items():
                if use != "details" or stop == 1:
                    save_evaluation(store, evaluation_key(scoring, cell.policy, checkpoint), results[use], [])
        record.save(store)
    record_study(work.study, Manifest(cells), store)


def timed_command(arguments, environment=None):
    return float(
        subprocess.check_output([sys.executable, "-c", TIMER, *arguments], env=os.environ | (environment or {}))
    )


def with_stale_work(folder):
    """The time of a rerun with ten times as much work of earlier studies in its folder, over that without."""
    (folder / "study.yaml").write_text(dump_yaml(STUDY))
    for number in range(1, 11):
        fill(folder / "stale", STUDY | {"scenario": {"task_mbit": 100 + number}})
    times_s = {"plain": [], "stale": []}
    for name in times_s:
        fill(folder / name)
    for _ in range(4):  # The first builds the report.
        for name, some in times_s.items():
            some.append(timed_command(["run", str(folder / "study.yaml"), "--out", str(folder / name)]))
    plain_s, stale_s = (min(some[1:]) for some in times_s.values())
    return {"plain_s": plain_s, "stale_s": stale_s, "ratio": stale_s / plain_s}


def measure():
    with tempfile.TemporaryDirectory() as name, serving() as s3:
        folder = Path(name)
        fill(folder / "run")
        for path in filter(Path.is_file, (folder / "run").rglob("*")):
            s3.put(f"a/{path.relative_to(folder / 'run')}", path.read_bytes())
        (folder / "study.yaml").write_text(dump_yaml(STUDY))
        s3.delay_s, out = 0.02, "s3://runs/a"
        commands = {
            "status": ["status", out],
            "report": ["report", out],
            "rerun": ["run", str(folder / "study.yaml"), "--out", out],
        }

        def run():
            found = {}
            for command, arguments in commands.items():
                s3.requests.clear()
                found[command] = {"seconds": timed_command(arguments, s3.environment), "requests": len(s3.requests)}
                print(command, found[command], file=sys.stderr, flush=True)
            return found

        # A run leaves its index and its report behind. At the first look, the folder has neither.
        first_look = run()
        later = run()
        stale = with_stale_work(folder)
    return {"storage": {"first_look": first_look, "later": later, "rerun_on_disk": stale}}
