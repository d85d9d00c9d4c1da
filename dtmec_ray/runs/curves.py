"""Learning curves as a trial's record holds them. The tables and the dashboards all read them from there.

A measure is stored under its definition, so that one trial serves studies with different metrics.
"""

import gzip
import json
import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

from dtmec_ray.core.measures import TOTALS, Measures, Scores
from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.world import BaseScenario
from dtmec_ray.limits import MAX_TOTALS_BYTES
from dtmec_ray.runs.records import Checkpoint, Point, TrialRecord
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.scoring import means

Episodes = Mapping[str, Sequence[Scores]]  # The episodes of one point, under `train` and `validation`.


def curve_columns(measures: Measures) -> dict[str, str]:
    """For each measure in `curves.csv`, the name under which it is stored."""
    columns = {}
    for split, names in (("train", measures.in_training), ("validation", measures.in_validation)):
        for name in names:
            columns[f"{split}_{name}"] = stored_name(split, name, measures.definitions)
    return columns


def stored_name(split: str, column: str, definitions: Mapping[str, str]) -> str:
    return f"{split}_{column} {definitions.get(column, '')}".strip()


def point_scores(measures: Measures, episodes: Episodes) -> dict[str, float]:
    """The means of one point of the curve, by their stored names."""
    scores = {}
    for split, names in (("train", measures.in_training), ("validation", measures.in_validation)):
        if rows := [{name: row[name] for name in names if name in row} for row in episodes[split]]:
            for name, mean in means(rows).items():
                scores[stored_name(split, name, measures.definitions)] = mean
    return scores


def has_measures(checkpoint: Checkpoint, measures: Measures) -> bool:
    """Whether the checkpoint's curve has the user's metrics with their present definitions."""
    stored = checkpoint.curve[-1]["scores"]
    return all(stored_name("validation", name, measures.definitions) in stored for name in measures.definitions)


def curve_rows(points: Sequence[Point], columns: Mapping[str, str]) -> list[dict[str, float]]:
    """The points as `curves.csv` has them. A bound that the env does not give has no column."""
    first = points[0]["scores"] if points else {}
    shown = {column: name for column, name in columns.items() if column.startswith("train_") or name in first}
    rows = []
    for point in points:
        row = {"train_episodes": point["train_episodes"]}
        row |= {column: point["scores"].get(name, math.nan) for column, name in shown.items()}
        row |= {"loss": math.nan, "epsilon": math.nan}
        for column, value in point.items():
            if column not in ("train_episodes", "scores"):
                row[f"{column} (learner)" if column in shown else column] = value
        rows.append(row)
    return rows


def save_totals(store: Store, file: str, points: Sequence[Episodes]) -> None:
    """Store the episodes' totals, if they are small, so that a metric that is added later gets its curve."""
    totals = [{split: [row.get(TOTALS) for row in rows] for split, rows in point.items()} for point in points]
    if totals[-1]["validation"][0] is not None:
        data = gzip.compress(json.dumps(totals).encode(), compresslevel=1)
        if len(data) <= MAX_TOTALS_BYTES:
            store.write(file, data)


def measure_again(store: Store, record: TrialRecord, checkpoint: Checkpoint, scenario: BaseScenario) -> None:
    """Add the scenario's measures to the checkpoint's curve, if the stored totals give them."""
    problem = problem_of(scenario)
    try:
        totals = json.loads(gzip.decompress(store.read(record.totals_file(checkpoint.stop)) or b""))
    except (ValueError, EOFError, gzip.BadGzipFile, zlib.error):
        return
    scores = []
    for point in totals:
        episodes: dict[str, list[Any]] = {
            split: [problem.measured(scenario, each) for each in some] for split, some in point.items()
        }
        if any(None in rows for rows in episodes.values()):
            return
        scores.append(point_scores(problem.measures(scenario), episodes))
    for point, more in zip(checkpoint.curve, scores, strict=True):
        point["scores"] |= more
