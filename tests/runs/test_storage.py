"""A run folder in an S3 that is slow, down or elsewhere."""

import errno
import os
import time
from unittest import mock

import pytest

import dtmec_ray
from dtmec_ray.errors import RunError, StorageError
from dtmec_ray.runs import lock, store
from dtmec_ray.runs.store import Store
from tests.support.helpers import ROOT, cli, command, wait_for
from tests.support.runs import SHORT_YAML

OUT = "s3://runs/a"
# Arrow's own retries last 6 s, so an outage must be longer to test ours.
OUTAGE_S = 8


def test_the_buckets_region_wins_over_the_shells(s3, monkeypatch):
    monkeypatch.setenv("AWS_REGION", "us-east-2")
    Store(OUT).write("a", "b")
    assert Store(OUT).read("a") == b"b"
    with pytest.raises(OSError, match=r"in another region; end the URI with \?region="):
        Store(f"{OUT}?region=us-east-2").read("a")


def test_a_lease_outlasts_two_minutes_of_silence_and_its_holder_gives_up_before_it_ends(s3, monkeypatch):
    folder = Store(OUT)
    for age_s, held in ((150, True), (store.PATIENCE_S + 60, True), (300, False)):
        folder.write_json("state/lock", {"host": "other", "pid": 1, "id": "x", "time": time.time() - age_s})
        assert bool(lock.holder(folder)) == held
    monkeypatch.setattr(lock, "_RENEW_S", 0.05)
    with lock.locked(folder) as require_held:
        require_held()
        with monkeypatch.context() as later:
            later.setattr(lock, "PATIENCE_S", -1)
            with pytest.raises(StorageError, match="could not be renewed"):
                require_held()

        def stopped():
            folder.write_json("state/lock", {"host": "other", "pid": 1, "id": "x", "time": time.time()})
            try:
                require_held()
            except RunError as error:
                return "taken over by process 1 on other" in str(error)

        wait_for(stopped, timeout_s=30, pause_s=0.2)
    assert folder.read_json("state/lock")["id"] == "x"


def test_a_stored_run_is_read_again_in_a_few_requests_and_a_change_is_still_seen(s3):
    run = ROOT / "tests" / "formats" / "run_v1"
    for path in filter(os.path.isfile, run.rglob("*")):
        s3.put(f"a/{path.relative_to(run)}", path.read_bytes())
    first = cli("run", run / "config.yaml", "--out", OUT)
    s3.requests.clear()
    assert cli("run", run / "config.yaml", "--out", OUT).out == first.out
    assert not [
        key for _, key in s3.requests if key.startswith(("a/policies/", "a/state/evaluations/", "a/state/trials/"))
    ]
    s3.put(next(key for key in s3.objects if key.endswith("_ep10/weights.safetensors")), b"cut")
    assert "1 trials to train" in cli("run", run / "config.yaml", "--out", OUT, "--dry-run").out


@pytest.mark.cluster
def test_a_run_outlasts_40_s_of_503s_in_training_in_refinement_and_in_its_tables(s3, tmp_path):
    (tmp_path / "study.yaml").write_text(SHORT_YAML)
    command("run", tmp_path / "study.yaml", "--out", tmp_path / "calm")
    cues, seen = ["checkpoint_000006.zip", "_ep12/policy.json", "a/results.csv"], {}

    def on_request(method, key):
        if method == "PUT" and cues and key.endswith(cues[0]):
            cue = cues.pop(0)
            # The trial waits for this request, so a log that comes now was written while the study ran.
            seen[cue] = wait_for(lambda: "a/logs/ray.log" in s3.objects, timeout_s=60)
            s3.fail_for(40)

    s3.on_request = on_request
    command("run", tmp_path / "study.yaml", "--out", OUT)
    assert (cues, s3.refused > 10) == ([], True)
    assert seen["checkpoint_000006.zip"], "the log is written while the study runs"
    for table in ("results.csv", "curves.csv"):
        assert s3.objects[f"a/{table}"][0] == (tmp_path / "calm" / table).read_bytes()
    assert set(dtmec_ray.status(OUT)["status"]) == {"done"}
    assert any("tfevents" in key for key in s3.objects)


@pytest.mark.slow
def test_a_request_outlasts_arrows_own_retries_and_gives_up_at_last(s3, monkeypatch):
    folder = Store(OUT)
    folder.write("a", "b")
    s3.fail_for(OUTAGE_S)
    assert folder.each(lambda request: request(), [lambda: folder.read("a"), lambda: folder.write("c", "d")]) == [
        b"b",
        None,
    ]
    assert s3.objects["a/c"][0] == b"d"
    monkeypatch.setattr(store, "PATIENCE_S", 0)
    s3.fail_for(60)
    with pytest.raises(StorageError, match="run the same command again"):
        folder.read("a")


def test_a_403_passes_once_the_store_has_worked_and_is_a_fault_before(s3):
    s3.deny_next = 2  # The first request asks for the region.
    with pytest.raises(OSError, match="ACCESS_DENIED"):
        Store("s3://bucket/run").write("file", b"first")
    files = Store("s3://bucket/run")
    files.write("file", b"first")
    s3.deny_next = 1
    files.write("file", b"second")
    s3.deny_next = 1
    assert files.read("file") == b"second"


def test_a_read_is_one_get_and_gives_one_whole_version(s3):
    files = Store("s3://bucket/run")
    files.write("file", b"a" * 600_000)
    s3.requests.clear()
    assert files.read("file") == b"a" * 600_000
    assert s3.requests.count(("GET", "run/file")) == 1
    for newer in (b"b" * 600_000, b"c" * 600_001, b"d" * 7):
        s3.on_request = lambda method, key, newer=newer: method == "GET" and s3.put(key, newer)
        assert files.read("file") == newer


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_disk_without_flock_is_held_by_a_lease(tmp_path, monkeypatch, code):
    files = Store(tmp_path)
    monkeypatch.setattr(lock, "_SETTLE_S", 0.0)
    with monkeypatch.context() as without_flock:
        without_flock.setattr("fcntl.flock", mock.Mock(side_effect=OSError(code, os.strerror(code))))
        with lock.locked(files):
            with pytest.raises(dtmec_ray.InputError, match="in use"), lock.locked(files):
                pass
            without_flock.undo()  # As another host may have mounted it.
            with pytest.raises(dtmec_ray.InputError, match="in use"), lock.locked(files):
                pass
    assert lock.holder(files) is None


def test_a_copy_of_a_killed_runs_folder_is_not_running(tmp_path, s3, monkeypatch):
    for copy in (Store(tmp_path), Store(OUT)):
        copy.write_json("state/lock", {"host": "other", "pid": 1, "id": "x"})
    assert lock.holder(Store(OUT)) is None
    real_open = os.open

    def read_only(path, flags, *arguments, **options):
        if flags & (os.O_WRONLY | os.O_RDWR):
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))
        return real_open(path, flags, *arguments, **options)

    with mock.patch("os.open", read_only):
        assert lock.holder(Store(tmp_path)) is None
    monkeypatch.setattr("filelock.has_fcntl", False)
    assert lock.holder(Store(tmp_path)) is None
