"""`status`, `report` and a rerun with nothing to do, on 1,000 checkpoints in an S3 that takes 20 ms a request.

Times leave out Python's imports.
"""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import asdict, replace
from pathlib import Path

from benchmarks.common import ROOT
from dtmec_ray.config.yaml_files import dump_yaml
from dtmec_ray.runs.folder import record_study, trial_names
from dtmec_ray.runs.records import TrialRecord, details_file, evaluation_file, policy_digest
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


def fill(folder):
    """A finished run, with a stored run's policy and rows standing in for each checkpoint's."""
    store, work = Store(folder), plan_work(load_study(STUDY))
    names = trial_names(work, store)
    record_study(work, names, store)
    model = TrialRecord.load(Store(STORED), next(STORED.glob("state/trials/paper*")).name).checkpoints[-1]
    files = {path.name: path.read_bytes() for path in (STORED / model.policy).iterdir()}
    rows = json.loads(min(STORED.glob("state/evaluations/*_000010.json")).read_text())["rows"][:1] * 50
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
        details = {"decision_s": 0.0, "values": {}, "trace": [], "policy_sha256": policy_digest(files.values())}
        store.write_json(details_file(cell.details_key, record.selected.episodes), details)
        store.write_json(record.file, asdict(record))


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
                said = subprocess.check_output(
                    [sys.executable, "-c", TIMER, *arguments], env=os.environ | s3.environment
                )
                found[command] = {"seconds": float(said), "requests": len(s3.requests)}
                print(command, found[command], file=sys.stderr, flush=True)
            return found

        # A run leaves its index and its report behind. At the first look, the folder has neither.
        first_look = run()
        later = run()
    return {"storage": {"first_look": first_look, "later": later}}
