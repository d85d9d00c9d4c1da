"""`status`, `report` and a rerun with nothing to do, on 1,000 checkpoints in an S3 that takes 20 ms a request.

The first release, taken from the git history, is timed on the same folder. Times leave out Python's imports.
"""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import asdict, replace
from pathlib import Path

from benchmarks.common import ROOT, unpack_release
from dtmec_ray.config.yaml_files import dump_yaml, read_yaml
from dtmec_ray.runs.folder import record_study, trial_names
from dtmec_ray.runs.records import TrialRecord, evaluation_file, policy_digest
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work
from tests.support.s3 import serving

FIRST_RELEASE = "7c313a7"
STORED = ROOT / "tests" / "formats" / "run_v1"
STUDY = {"schemes": ["paper_ddqn"], "seeds": list(range(100)), "training": {"episodes": 9, "checkpoints": 9}}
TIMER = """
import contextlib, io, sys, time
import dtmec_ray.cli.running, dtmec_ray.reporting.build
from dtmec_ray.cli.main import app
started_s = time.perf_counter()
with contextlib.redirect_stdout(io.StringIO()):
    app(sys.argv[1:], standalone_mode=False)
print(time.perf_counter() - started_s)
"""


def fill(folder):
    """A finished run, with a stored run's policy and rows standing in for each checkpoint's."""
    store, work = Store(folder), plan_work(load_study(STUDY))
    names = trial_names(work, store)
    record_study(work, names, store)
    model = TrialRecord.load(Store(STORED), next(STORED.glob("state/trials/paper*")).name).checkpoints[-1]
    files = {path.name: path.read_bytes() for path in (STORED / model.policy).iterdir()}
    rows = json.loads(min(STORED.glob("state/evaluations/*_000010.json")).read_text())["rows"][:1] * 50
    # The first release must be able to read it, and refuses later keys.
    first_keys = json.loads(next(STORED.glob("state/trials/*/record.json")).read_text())
    config, first = work.study.resolved(), read_yaml(STORED / "config.yaml")[0]
    store.write("config.yaml", dump_yaml(config | {"scenario": {k: config["scenario"][k] for k in first["scenario"]}}))
    for cell in work.cells:
        record = TrialRecord(names[cell.trial.key], "done")
        for episodes in cell.trial.training.stops:
            checkpoint = replace(model, episodes=episodes, policy=f"policies/{record.name}_ep{episodes}")
            record.checkpoints.append(checkpoint)
            for name, content in files.items():
                store.write(f"{checkpoint.policy}/{name}", content)
            store.write_json(
                evaluation_file(cell.key, episodes), {"rows": rows, "policy_sha256": policy_digest(files.values())}
            )
        store.write_json(record.file, {key: value for key, value in asdict(record).items() if key in first_keys})


def measure():
    with tempfile.TemporaryDirectory() as name, serving() as s3:
        folder = Path(name)
        unpack_release(FIRST_RELEASE, folder)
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

        def run(code):
            found = {}
            for command, arguments in commands.items():
                s3.requests.clear()
                said = subprocess.check_output(
                    [sys.executable, "-c", TIMER, *arguments], cwd=code, env=os.environ | s3.environment
                )
                found[command] = {"seconds": float(said), "requests": len(s3.requests)}
                print(code.name, command, found[command], file=sys.stderr, flush=True)
            return found

        # A run of this release leaves its index and its report behind; `first_look` is a folder that has neither.
        before, first_look, now = run(folder), run(ROOT), run(ROOT)
    ratios = {
        f"speedup_{look}": {command: before[command]["seconds"] / times[command]["seconds"] for command in commands}
        for look, times in (("now", now), ("first_look", first_look))
    }
    return {"storage": {"first_release": before, "now": now, "first_look": first_look} | ratios}
