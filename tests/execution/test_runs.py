"""Whole studies through the command line, undisturbed and disturbed."""

import json
import os
import shutil
import signal
import socketserver
import threading
import urllib.request
from types import SimpleNamespace

import pandas as pd
import pytest
from ray.tune import ExperimentAnalysis
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import dtmec_ray
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.tensorboard import Events
from tests.support.browser import open_page
from tests.support.helpers import cli, command, run_here, wait_for
from tests.support.runs import TINY, actor, all_gone, records, start, wait_until_mid_trial

pytestmark = pytest.mark.xdist_group("runs")


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """An undisturbed run on two cores, behind a proxy that notes every request, from a home without Ray's files."""
    folder = tmp_path_factory.mktemp("clean")
    study, out, requests = folder / "study.yaml", folder / "out", []
    study.write_text(TINY)

    class Proxy(socketserver.StreamRequestHandler):
        def handle(self):
            requests.append(self.rfile.readline().decode())
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Proxy) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        proxy = f"http://127.0.0.1:{server.server_address[1]}"
        urllib.request.build_opener(urllib.request.ProxyHandler({"http": proxy})).open(
            "http://control.invalid/"
        ).close()
        env = {k: v for k, v in os.environ.items() if not k.startswith("RAY_") and k.lower() != "no_proxy"}
        # As a batch system would set it: too long for the path of a socket.
        (deep := folder / ("scratch_" * 8)).mkdir()
        env["TMPDIR"] = str(deep)
        run = start(study, out, "--cpus=2", env=env | {"http_proxy": proxy, "https_proxy": proxy, "HOME": str(folder)})
        wait_until_mid_trial(run, out)
        processes = run.children(recursive=True)
        peers = {c.raddr.ip for p in (run, *processes) if p.is_running() for c in p.net_connections() if c.raddr}
        second, status = cli("run", study, "--out", out), dtmec_ray.status(out)
        stdout, stderr = run.communicate(timeout=600)
        server.shutdown()
    assert run.returncode == 0, stderr
    return SimpleNamespace(**locals(), csv=(out / "results.csv").read_bytes())


def resume(clean, out, *flags):
    command("run", clean.study, "--out", out, "--cpus=1", *flags)
    return (out / "results.csv").read_bytes()


def assert_whole_curves(clean, out):
    """No point is lost or doubled: in our table, in Tune's files and in TensorBoard's."""
    assert (out / "curves.csv").read_bytes() == (clean.out / "curves.csv").read_bytes()
    analysis = ExperimentAnalysis(out / "tune")
    assert sorted(config["seed"] for config in analysis.get_all_configs().values()) == [0, 1]
    for trial in analysis.trials:
        expected = pd.read_csv(out / "curves.csv").query(f"seed == {trial.config['seed']}")["validation_objective_j"]
        events = EventAccumulator(trial.path, purge_orphaned_data=False).Reload()
        for found in (
            analysis.trial_dataframes[trial.trial_id]["validation_objective_j"],
            pd.read_csv(f"{trial.path}/progress.csv")["validation_objective_j"],
            [event.value for event in events.Scalars("ray/tune/validation_objective_j")],
        ):
            assert list(found) == pytest.approx(list(expected), rel=1e-6)


def test_a_curve_has_a_point_for_each_wave_and_meets_the_checkpoints(clean):
    curves, validation = (pd.read_csv(clean.out / f"{name}.csv") for name in ("curves", "validation"))
    assert list(curves.columns[:4]) == ["scheme", "seed", "train_episodes", "train_objective_j"]
    assert list(curves["train_episodes"]) == list(range(0, 61, 5)) * 2
    assert (curves["train_objective_j"].notna() == (curves["train_episodes"] > 0)).all()
    both = curves.merge(validation, on=["seed", "train_episodes"])
    assert len(both) == 10
    assert list(both["validation_objective_j"]) == list(both["objective_j"])
    assert_whole_curves(clean, clean.out)


def test_in_process_writes_the_same_results_and_the_same_logs_for_tune(clean, tmp_path):
    run_here(clean.study, tmp_path)
    assert (tmp_path / "results.csv").read_bytes() == clean.csv
    assert_whole_curves(clean, tmp_path)
    assert "0 trials to train (2 done), 0 evaluations" in cli("run", clean.study, "--out", tmp_path, "--dry-run").out


def test_embedded_ray_contacts_nothing_beyond_loopback(clean):
    assert [line.split()[1] for line in clean.requests] == ["http://control.invalid/"]
    assert clean.peers
    assert clean.peers <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


def test_rays_files_are_in_a_temporary_folder_of_any_length(clean):
    assert list(clean.deep.glob("ray/session_2*/logs/raylet.out"))


def test_no_ray_process_outlives_the_run(clean):
    assert len(clean.processes) > 4
    assert all_gone(clean.processes)


@pytest.mark.figures
def test_the_output_is_tidy_and_rays_noise_is_in_the_log(clean):
    assert all("left" in line for line in clean.stderr.splitlines())
    assert "gap to bound" in clean.stdout
    assert f"{clean.out}/figures/convergence.png" in clean.stdout
    assert "Trial" in (clean.out / "logs" / "ray.log").read_text()


def test_results_have_a_row_for_each_scheme_seed_checkpoint_and_episode(clean):
    results = dtmec_ray.load_results(clean.out, checkpoints="all")
    assert len(results) == (2 * 5 + 2) * 4
    assert not results.duplicated(["scheme", "seed", "train_episodes", "episode"]).any()
    assert (results["objective_j"] >= results["lower_bound_j"] * (1 - 1e-9)).all()
    assert results.filter(like="_share").sum(axis=1).to_numpy() == pytest.approx(1)
    learned = results[results["scheme"] == "paper_ddqn"].groupby("train_episodes")["objective_j"].mean()
    assert learned[60] < learned[0] / 2


def test_the_selected_checkpoint_is_the_best_on_validation(clean):
    validation = pd.read_csv(clean.out / "validation.csv").query("train_episodes > 0")
    best = validation.loc[validation.groupby("seed")["objective_j"].idxmin(), ["seed", "train_episodes"]]
    chosen = pd.read_csv(clean.out / "results.csv").query("selected and scheme == 'paper_ddqn' and episode == 0")
    assert chosen[["seed", "train_episodes"]].to_numpy().tolist() == best.to_numpy().tolist()


def test_a_saved_policy_gives_its_row_again(clean, tmp_path):
    row = pd.read_csv(clean.out / "results.csv").query("selected and seed == 1 and episode == 2").iloc[0]
    dtmec_ray.instance(seed=2, users=3, slots=20, out=tmp_path / "i.json")
    flags = ["--policy", clean.out / row["policy"], "--allocation", "alternating"]
    assert json.loads(cli("solve", tmp_path / "i.json", *flags).out)["objective_j"] == pytest.approx(row["objective_j"])
    dtmec_ray.instance(users=4, out=tmp_path / "i.json")
    assert "trained for (users, devices, hover points) = (3, 10, 15)" in cli("solve", tmp_path / "i.json", *flags).err


def test_tensorboard_gets_every_metric_under_a_readable_name(clean, tmp_path):
    Events(Store(clean.out), tmp_path).update()
    (folder,) = tmp_path.glob("paper_ddqn_seed1_*")
    tags = {tag.rpartition("/")[2] for tag in EventAccumulator(str(folder)).Reload().Tags()["scalars"]}
    assert {"objective_j", "energy_j", "misses", "gap", "epsilon", "loss"} <= tags


def test_a_folder_in_use_is_refused_and_status_sees_the_run(clean):
    assert (clean.second.code, "is in use by process" in clean.second.err) == (2, True)
    assert "running" in set(clean.status["status"])
    assert cli("status", clean.out).out.endswith("4 done\n")


def test_each_trial_keeps_only_its_final_state(clean):
    assert [path.name for path in clean.out.glob("state/trials/*/*.zip")] == ["checkpoint_000060.zip"] * 2


def test_users_text_stays_text_in_the_browser(clean):
    with open_page((clean.out / "report.html").as_uri()) as page:
        assert page.inner_text("h1") == "<script>window.hacked = 1</script>"
        assert page.locator("script").count() == 0
        assert "=cheap $x^$ & <b>" in page.inner_text("table")


def test_users_text_stays_text_in_spreadsheets_and_latex(clean):
    assert b"\n'=cheap" in clean.csv
    assert r"=cheap \$x\textasciicircum{}\$ \& \textless{}b" in next(clean.out.glob("tables/*.tex")).read_text()


@pytest.mark.ray
def test_only_what_is_new_or_missing_is_done(clean, tmp_path):
    out = shutil.copytree(clean.out, tmp_path / "out")
    lost, cut = sorted(out.glob("state/evaluations/*.json"))[:2]
    lost.unlink()
    cut.write_text(cut.read_text()[:50])
    written = {path: path.stat().st_mtime_ns for path in out.glob("policies/*/*")}
    lines = resume(clean, out, "--set", "seeds=[0, 1, 2]").splitlines()
    assert [line for line in lines if not line.startswith(b"paper_ddqn,2,")] == clean.csv.splitlines()
    assert len(lines) == len(clean.csv.splitlines()) + 5 * 4
    assert all(path.stat().st_mtime_ns == time_ns for path, time_ns in written.items())


@pytest.mark.ray
def test_ctrl_c(clean, tmp_path):
    run = start(clean.study, tmp_path, "--cpus=1")
    wait_until_mid_trial(run, tmp_path)
    processes = run.children(recursive=True)
    os.killpg(run.pid, signal.SIGINT)
    stderr = run.communicate(timeout=120)[1]
    assert (run.returncode, "the same command resumes" in stderr, "Traceback" in stderr) == (130, True, False)
    assert all_gone(processes)
    assert cli("report", tmp_path).code == 0
    assert "not complete" in (tmp_path / "report.html").read_text()
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("policies/*_ep15/*")}
    assert resume(clean, tmp_path) == clean.csv
    assert_whole_curves(clean, tmp_path)
    assert kept
    assert all(path.stat().st_mtime_ns == time_ns for path, time_ns in kept.items())


@pytest.mark.ray
def test_a_killed_driver_with_a_cut_checkpoint_and_then_a_killed_trial_and_evaluator(clean, tmp_path):
    run = start(clean.study, tmp_path, "--cpus=1")
    wait_for(lambda: any(len(record["checkpoints"]) == 5 for record in records(tmp_path)), pause_s=0.1)
    wait_until_mid_trial(run, tmp_path)
    processes = run.children(recursive=True)
    run.kill()
    run.wait()
    assert all_gone(processes)
    assert "interrupted" in cli("status", tmp_path).out
    last = max(tmp_path.glob("state/trials/*/*.zip"), key=lambda path: path.stat().st_mtime_ns)
    last.write_bytes(last.read_bytes()[:5000])
    cut_ns = last.stat().st_mtime_ns

    run = start(clean.study, tmp_path, "--cpus=1")
    evaluator = wait_for(lambda: actor(run, "ray::Evaluator"), pause_s=0.3)
    wait_for(lambda: not last.exists() or last.stat().st_mtime_ns > cut_ns, pause_s=0.01)
    wait_for(lambda: actor(run, "ray::Trial")).kill()
    wait_for(lambda: "Evaluator.evaluate" in evaluator.cmdline()[0], pause_s=0.005)
    evaluator.kill()
    stderr = run.communicate(timeout=600)[1]
    assert run.returncode == 0, stderr
    assert (tmp_path / "results.csv").read_bytes() == clean.csv
    assert_whole_curves(clean, tmp_path)
    assert all(word in (tmp_path / "logs" / "ray.log").read_text() for word in ("is unusable", "died"))
