"""Early stopping among trials of one scheme and scenario."""

from collections import defaultdict
from typing import Any

from ray.tune.schedulers import ASHAScheduler, FIFOScheduler

from dtmec_ray.studies.jobs import TrialJob


class AshaByGroup(FIFOScheduler):
    """One ASHA for each scheme and scenario, so that schemes are tuned equally and never against each other."""

    def __init__(self, jobs: dict[str, TrialJob]) -> None:
        super().__init__()
        groups: dict[str, list[TrialJob]] = defaultdict(list)
        for job in jobs.values():
            if job.asha_group and job.training.episodes:
                groups[job.asha_group].append(job)
        ashas = {
            asha_group: ASHAScheduler(
                time_attr="train_episodes",
                metric=group[0].measures.main.column,
                mode="max" if group[0].measures.higher_is_better else "min",
                max_t=max(job.training.episodes for job in group) + 1,
                grace_period=min(job.training.stops[1] for job in group),
                reduction_factor=group[0].reduction_factor,
            )
            for asha_group, group in groups.items()
        }
        self._asha = {name: ashas[job.asha_group] for name, job in jobs.items() if job.asha_group in ashas}

    def on_trial_add(self, tune_controller: Any, trial: Any) -> None:
        if asha := self._asha.get(trial.config["trial"]):
            asha.on_trial_add(tune_controller, trial)

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        asha = self._asha.get(trial.config["trial"])
        return str(asha.on_trial_result(tune_controller, trial, result) if asha else self.CONTINUE)
