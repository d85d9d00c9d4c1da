"""Starting Ray so that it contacts nothing beyond loopback, or joining a cluster."""

import atexit
import contextlib
import logging
import os
import secrets
import shutil
import site
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import psutil

from dtmec_ray.errors import RunError

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_REAL_HOME = "DTMEC_REAL_HOME"
# Read when Ray is imported. Without the first, Ray binds to the interface that has a route to the internet.
_EMBEDDED = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0", "RAY_AUTH_MODE": "token"}
_OBJECT_STORE_BYTES = 1 << 30
_HOME_VARIABLES = ("HOME", "USERPROFILE")  # Windows reads the second.
# A socket's path may have 107 bytes, or 103 on macOS, and Ray adds up to 80 to the temporary folder's.
_MAX_FOLDER_BYTES = 23 if sys.platform == "darwin" else 27
_SHORT_FOLDER = "/tmp"
_CGROUP = Path("/sys/fs/cgroup")
_CPU_QUOTAS = (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"])  # Versions 2 and 1 of cgroups.


def prepare_embedded() -> None:
    """Set what Ray reads on import. Call it before anything imports Ray."""
    os.environ.update(_EMBEDDED | {key: os.environ[key] for key in ("RAY_AUTH_MODE",) if key in os.environ})


def usable_cpus() -> int:
    """The cores that this process may use, limited by a container's CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for files in _CPU_QUOTAS:
        with contextlib.suppress(OSError, ValueError):  # Without a quota, the first number is `max` or -1.
            quota_us, period_us = map(int, " ".join((_CGROUP / name).read_text() for name in files).split())
            if quota_us > 0:
                cores = min(cores, max(1, quota_us // period_us))
    return cores


def token_path() -> Path:
    """Where Ray keeps this user's access token."""
    return Path(os.environ.get("RAY_AUTH_TOKEN_PATH") or Path.home() / ".ray" / "auth_token")


@contextlib.contextmanager
def embedded_ray(cpus: int | None = None, *, dashboard: bool = False, gpus: bool = False) -> Iterator[str | None]:
    """Run Ray on this machine alone, and end all of its processes afterwards. Yields the dashboard's address.

    Ray asks cloud metadata servers where it runs, even with usage statistics off, unless the home
    folder holds a cluster config. Its processes therefore get a scratch home that has one.

    Args:
        cpus: The cores that Ray may use. The default is all.
        dashboard: Whether to serve Ray's dashboard on localhost.
        gpus: Whether Ray may hand out this machine's GPUs.

    >>> with dtmec_ray.embedded_ray(cpus=1):  # Enter it before anything imports Ray.
    ...     import ray
    ...     print(ray.cluster_resources()["CPU"])
    1.0
    """
    prepare_embedded()
    import ray
    from ray.util import get_node_ip_address

    if get_node_ip_address() not in ("127.0.0.1", "::1"):
        raise RunError(
            "Ray was imported before embedded_ray(); "
            "set RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 first to keep it on loopback"
        )
    if "RAY_AUTH_TOKEN" not in os.environ:
        os.environ["RAY_AUTH_TOKEN_PATH"] = str(_token_file())
    before = set(psutil.Process().children())
    reaper = None
    temporary = os.environ.get("RAY_TMPDIR") or os.environ.get("TMPDIR") or _SHORT_FOLDER
    has_socket_files = sys.platform != "win32"
    deep = has_socket_files and len(os.fsencode(os.path.abspath(temporary))) > _MAX_FOLDER_BYTES
    if deep and not os.access(_SHORT_FOLDER, os.W_OK):
        raise RunError(f"{temporary} is too long for Ray's sockets; set RAY_TMPDIR to a folder with a short path")
    with tempfile.TemporaryDirectory("", "dtmec-", _SHORT_FOLDER if deep else None, ignore_cleanup_errors=True) as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")
        direct = ",".join(
            filter(None, (os.environ.get("no_proxy") or os.environ.get("NO_PROXY"), "127.0.0.1,localhost"))
        )
        inherited = {_REAL_HOME: str(Path.home()), "no_proxy": direct, "NO_PROXY": direct, **ONE_THREAD}
        inherited |= dict.fromkeys(_HOME_VARIABLES, home)
        # Packages installed with `pip --user` are found through the home folder.
        inherited["PYTHONUSERBASE"] = site.getuserbase()
        if deep:
            # Ray's files stay where the user or the batch system wants them, under a short name.
            os.makedirs(temporary, exist_ok=True)
            Path(home, "t").symlink_to(os.path.abspath(temporary))
            inherited["RAY_TMPDIR"] = f"{home}/t"
        try:
            with environment(inherited):
                context = ray.init(
                    address="local",
                    num_cpus=usable_cpus() if cpus is None else cpus,
                    num_gpus=None if gpus else 0,
                    include_dashboard=dashboard,
                    object_store_memory=min(_OBJECT_STORE_BYTES, psutil.virtual_memory().available // 8),
                    logging_level=logging.WARNING,
                )
        except Exception as error:  # Ray raises plain exceptions here, such as on a machine too busy to start it.
            ray.shutdown()
            raise RunError(f"Ray did not start: {error}") from error
        try:
            started = [str(process.pid) for process in set(psutil.Process().children()) - before]
            script = Path(__file__).with_name("reaper.py")
            reaper = subprocess.Popen(
                [sys.executable, "-P", script, home, *started], stdin=subprocess.PIPE, start_new_session=True
            )
            yield context.dashboard_url if dashboard else None
        finally:
            ray.shutdown()
            if reaper:
                reaper.communicate()


@contextlib.contextmanager
def joined_ray(address: str) -> Iterator[None]:
    """Connect to the cluster at `address` as a driver."""
    import ray

    try:
        ray.init(address=address, logging_level=logging.WARNING)
    except (ConnectionError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
        raise RunError(f"--address {address}: cannot join a Ray cluster there: {error}") from error
    try:
        yield
    finally:
        ray.shutdown()


def enter_worker() -> None:
    """Restore the user's own home folder in a trial or an evaluator, since the S3 credentials are there."""
    if home := os.environ.get(_REAL_HOME):
        os.environ.update(dict.fromkeys(_HOME_VARIABLES, home))


def _token_file() -> Path:
    """The file with this user's token. If the home folder is read-only, it is a temporary file."""
    path = token_path()
    try:
        _ensure_token(path)
    except OSError:
        folder = tempfile.mkdtemp(prefix="dtmec-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        _ensure_token(path := Path(folder, "auth_token"))
    return path


def _ensure_token(path: Path) -> None:
    """Make a token unless there is one. Linking a finished file is safe when two runs start together."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder, contextlib.suppress(FileExistsError):
            draft = Path(folder, path.name)
            draft.touch(0o600)
            draft.write_text(secrets.token_hex(32))
            os.link(draft, path)


@contextlib.contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    """Set these environment variables within the context."""
    previous = {key: os.environ.get(key) for key in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for key, value in previous.items():
            if value is None:
                os.environ.pop(key, None)  # On Windows, names that differ in case are one variable.
            else:
                os.environ[key] = value
