"""Which episodes a run in this process has trained."""

import contextlib
from collections import Counter
from unittest import mock

from dtmec_ray.execution.trial import TrialRun


@contextlib.contextmanager
def trained_episodes():
    """Yields the count of episodes by the trial's label."""
    counts = Counter()
    train_towards = TrialRun._train_towards

    def counting(run, trainer, stop):
        before = trainer.episodes
        train_towards(run, trainer, stop)
        if trainer.episodes > before:
            counts[run._job.label] += trainer.episodes - before

    with mock.patch.object(TrialRun, "_train_towards", counting):
        yield counts


def tables(folder):
    """All that must equal those of a fresh folder."""
    paths = [*folder.glob("*.csv"), *folder.glob("tables/*"), *folder.glob("figures/*.csv")]
    return {str(path.relative_to(folder)): path.read_text() for path in paths if path.name != "timing.csv"}
