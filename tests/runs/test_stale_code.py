"""Results of a user's package do not outlive an edit of it."""

import hashlib
import importlib
import json

import pytest

from dtmec_ray import InputError, InputWarning
from dtmec_ray.runs.folder import fit_into, record_study, trial_names
from dtmec_ray.runs.records import MANIFEST, evaluation_file
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work

FILES = {
    "mine/__init__.py": "",
    "mine/policy.py": "from . import near\nfrom .deep.far import X\nimport other, numpy\nclass Mine: ...\n",
    "mine/near.py": "",
    "mine/deep/far.py": "X = 1\n",
    "mine/unused.py": "",
    "other/__init__.py": "",
    "flat.py": "from mine.policy import Mine\n",
}


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Makes a folder in which a scheme has a result. Returns its store, and a function that opens it again."""
    for name, source in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(source)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    importlib.invalidate_caches()

    def make(scheme):
        store = Store(tmp_path / "out")

        def open_again():
            work = fit_into(plan_work(load_study({"schemes": [{"name": "mine", **scheme}]})), store)
            record_study(work, trial_names(work, store), store)
            return work

        store.write_json(evaluation_file(open_again().cells[0].key, 0), {"rows": []})
        return store, open_again

    return make


@pytest.mark.parametrize("edited", ["mine/policy.py", "mine/near.py", "mine/deep/far.py", "other/__init__.py"])
@pytest.mark.parametrize("scheme", [{"policy": "mine.policy:Mine"}, {"network": "flat:Mine"}])
def test_an_edit_of_whatever_it_imports_is_refused(tmp_path, stored, scheme, edited):
    _, open_again = stored(scheme)
    (tmp_path / "mine" / "unused.py").write_text("Y = 2\n")
    open_again()
    (tmp_path / edited).write_text(FILES[edited] + "Y = 2\n")
    with pytest.raises(InputError, match="Mine or a module that it imports has changed"):
        open_again()


def test_a_folder_of_an_earlier_release_resumes_with_a_warning(stored):
    store, open_again = stored({"policy": "mine.policy:Mine"})
    manifest = store.read_json(MANIFEST)
    for key in ("files", "began_with", "last_run_by"):
        del manifest[key]
    store.write(MANIFEST, json.dumps(manifest))
    with pytest.warns(InputWarning, match="does not say which code of mine.policy:Mine"):
        open_again()


def test_an_edit_since_release_0_3_is_refused_by_the_digest_that_it_kept(tmp_path, stored):
    store, open_again = stored({"network": "flat:Mine"})
    modules = {"mine": b"", "mine.near": b"", "mine.deep.far": b"X = 1\n", "other": b""}
    modules["mine.policy"] = FILES["mine/policy.py"].encode()
    kept = {"flat:Mine": hashlib.sha256(repr(sorted(modules.items())).encode()).hexdigest()[:12]}
    manifest = {key: store.read_json(MANIFEST)[key] for key in ("format", "cells", "trials", "failures")}
    store.write_json(MANIFEST, manifest | {"packages": kept, "target_every_counted": True})
    open_again()
    store.write_json(MANIFEST, manifest | {"packages": kept, "target_every_counted": True})
    (tmp_path / "mine" / "near.py").write_text("Y = 2")
    with pytest.raises(InputError, match="Mine or a module that it imports has changed"):
        open_again()
