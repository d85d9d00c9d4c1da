"""Which figures a study's learning curves get, and their captions."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd
from matplotlib.figure import Figure

from dtmec_ray.core.measures import Looks, Measure, Measures, looks_for
from dtmec_ray.reporting.curve_figures import CurvePanel, convergence_figure, measure_figure, whole_figure
from dtmec_ray.reporting.curves import as_drawn, bands, on_test
from dtmec_ray.reporting.labels import amount, axis, first_groups, value_labels
from dtmec_ray.reporting.panels import OFF_SCALE, Chart, Lines
from dtmec_ray.reporting.part_tables import PartTables, one_setting
from dtmec_ray.reporting.statistics import swept_keys
from dtmec_ray.studies.jobs import slug

_MAX_LINES = 16
_MAX_PANELS = 6
_BANDS = (
    "Lines are means over seeds. Bands are 95% intervals over the seeds alone, for these same episodes. "
    "With fewer than three seeds there is no band, and each seed has a thin line."
)


def curve_charts(part: PartTables, looks: Looks, prefix: str) -> Iterator[Chart]:
    """The figures of the learning curves. Under a sweep, each scheme gets its own, with a line for each point."""
    longest = part.curves.groupby("scheme")["train_episodes"].transform("max")
    curves = part.curves[longest > 0] if longest.any() else part.curves  # One point is no curve.
    curves = as_drawn(curves, part.x.column, part.smooth)
    part = replace(part, curves=curves)
    keys = swept_keys(curves)
    groups: list[CurvePanel] = []
    if keys:
        point_looks = looks_for(list(_point_names(curves, keys, part.measures).unique()), colours=part.colours)
        for scheme, rows in curves.groupby("scheme", sort=False):
            suffix = f"_{slug(str(scheme))}" if groups else ""
            title = part.curve_name(str(scheme))
            legend_title = ", ".join(axis(key, part.measures).label for key in keys)
            lines = rows.assign(line=_point_names(rows, keys, part.measures))
            groups.append(CurvePanel(lines, point_looks, title, legend_title, x=part.x))
            yield from _charts(f"{prefix}convergence{suffix}", f"{prefix}reward{suffix}", groups[-1], part)
    schemes, where = _schemes_panel(part, part.measures.main, looks)
    if not keys:
        groups.append(schemes)
        yield from _charts(f"{prefix}convergence", f"{prefix}reward", schemes, part, where)
    elif schemes.rows["line"].nunique() + len(schemes.levels) > 1 and len(schemes.rows):
        yield next(_charts(f"{prefix}convergence_schemes", "", schemes, part, where))
    yield _whole(f"{prefix}convergence_whole", groups, part)
    for metric in part.measures.metrics:
        if f"validation_{metric.column}" in curves:
            yield from _metric_chart(f"{prefix}convergence_{slug(metric.column)}", metric, part, looks)
        if f"train_{metric.column}" in curves:
            yield from _training_chart(f"{prefix}training_{slug(metric.column)}", metric, part, looks)


def _metric_chart(name: str, metric: Measure, part: PartTables, looks: Looks) -> Iterator[Chart]:
    curves, where = _schemes_panel(part, metric, looks)
    table = _bands(curves, "validation_", [metric.column])
    if len(table):
        shown, cut = first_groups(table, ["line"], _MAX_LINES)
        caption = f"{metric.label} of {_policy(part)}. {_about_lines(part)}{where}{cut}"
        figure = measure_figure(replace(curves, rows=shown), metric)
        yield _chart(name, caption, figure, _with_levels(table, curves, metric, part), metric, part)


def _training_chart(name: str, metric: Measure, part: PartTables, looks: Looks) -> Iterator[Chart]:
    chosen, where = one_setting(part)
    rows = chosen.curves.dropna(subset=f"train_{metric.column}")
    if len(rows):
        curves = _by_scheme(rows, part, looks)
        table = _bands(curves, "train_", [metric.column])
        shown, cut = first_groups(table, ["line"], _MAX_LINES)
        caption = f"{metric.label} of the training episodes, with exploration. {_about_lines(part)}{where}{cut}"
        yield _chart(name, caption, measure_figure(replace(curves, rows=shown), metric), table, metric, part)


def _bands(curves: CurvePanel, prefix: str, columns: list[str]) -> pd.DataFrame:
    return bands(curves.rows, ["line", *swept_keys(curves.rows)], prefix, columns, curves.x.column)


def _with_levels(table: pd.DataFrame, curves: CurvePanel, shown: Measure, part: PartTables) -> pd.DataFrame:
    """The table plus a row for each baseline value at each point of the axis."""
    x = curves.x.column
    schemes = {part.curve_name(scheme): scheme for scheme in part.results["scheme"].unique()}
    points = pd.DataFrame({x: sorted(table[x].unique()), "seeds": 0})
    levels = [
        points.assign(scheme=schemes[name], line=name, **{shown.column: level}) for name, level in curves.levels.items()
    ]
    return pd.concat([table, *levels], ignore_index=True)


def _chart(name: str, caption: str, figure: Figure, table: pd.DataFrame, shown: Measure, part: PartTables) -> Chart:
    data = table.drop(columns="line")
    also = [measure.column for measure in (part.measures.beside, part.measures.bound) if measure]
    return Chart(name, caption, figure, data, Lines(part.x.column, shown.column, ["scheme", *swept_keys(data)], also))


def _about_lines(part: PartTables) -> str:
    if part.smooth == 1:
        return _BANDS
    return f"Each seed's curve is smoothed by a trailing mean over {part.smooth} points. {_BANDS}"


def _by_scheme(rows: pd.DataFrame, part: PartTables, looks: Looks) -> CurvePanel:
    named = {part.curve_name(scheme): look for scheme, look in looks.items()}
    return CurvePanel(rows.assign(line=rows["scheme"].map(part.curve_name)), named, x=part.x)


def _point_names(curves: pd.DataFrame, keys: list[str], measures: Measures) -> pd.Series:
    points = curves[keys].astype(object).itertuples(index=False)
    return pd.Series([", ".join(value_labels(keys, tuple(point), measures)) for point in points], curves.index)


def _schemes_panel(part: PartTables, shown: Measure, looks: Looks) -> tuple[CurvePanel, str]:
    """A panel and its caption, with all schemes at one setting: a curve for a learner, a flat line for a rule."""
    chosen, where = one_setting(part)
    levels, about_levels = _levels(chosen, shown)
    by_name = {part.curve_name(str(scheme)): level for scheme, level in levels.items()}
    return replace(_by_scheme(chosen.curves, part, looks), levels=by_name), about_levels + where


def _levels(part: PartTables, shown: Measure) -> tuple[pd.Series, str]:
    """Each rule's mean on the episodes of the curves, and the caption's sentence about them."""
    column = shown.column
    bound = part.measures.bound if shown == part.measures.main else None
    rules = part.selected[part.selected["seed"].isna()]
    levels = rules.groupby("scheme", sort=False)[column].mean().dropna() if column in rules else pd.Series()
    if levels.empty:
        return levels, ""
    about = " Level lines are schemes that do not train, {}. " + OFF_SCALE
    if on_test(part.curves):
        return levels, about.format("on the same episodes")
    if f"validation_{column}" in part.levels and set(part.levels["scheme"]) >= set(levels.index):
        validated = part.levels.groupby("scheme", sort=False)[f"validation_{column}"].mean()
        return validated.dropna(), about.format("on the same episodes")
    if bound and bound.column in rules:
        # These tables have the rules only on test episodes, whose bound differs by chance. So their distance from the
        # bound is used.
        levels += part.curves[f"validation_{bound.column}"].mean() - rules[bound.column].mean()
        return levels.dropna(), about.format("at their distance from the bound on the test episodes")
    missing = " Schemes that do not train are left out, since they have no results on these episodes yet."
    return levels.iloc[:0], missing


def _charts(name: str, reward_name: str, curves: CurvePanel, part: PartTables, where: str = "") -> Iterator[Chart]:
    measures = part.measures
    table = _bands(curves, "validation_", measures.in_validation)
    shown, cut = first_groups(table, ["line"], _MAX_LINES)
    untrained = shown[shown[curves.x.column] == 0].groupby("scheme", sort=False)[measures.main.column].mean()
    starts = ", ".join(f"{part.curve_name(str(s))} {amount(value, measures.main)}" for s, value in untrained.items())
    caption = f"Results of {_policy(part)}. {_about_lines(part)} Untrained: {starts}."
    figure = convergence_figure(replace(curves, rows=shown), measures)
    table = _with_levels(table, curves, measures.main, part)
    yield _chart(name, caption + where + cut, figure, table, measures.main, part)

    played = curves.rows.get(f"train_{measures.main.column}")
    if played is None or played.isna().all():
        return
    reward = Measure("reward", "episode reward", measures.main.unit)
    rows = curves.rows.assign(train_reward=-measures.sign * played).dropna(subset="train_reward")
    beside = [measures.beside.column] if measures.beside else []
    table = _bands(replace(curves, rows=rows), "train_", [reward.column, *beside])
    shown, cut = first_groups(table, ["line"], _MAX_LINES)
    meaning = "their return" if measures.higher_is_better else f"minus their {measures.main.name}, before refinement"
    caption = f"The reward of the training episodes, with exploration: {meaning}. {_about_lines(part)}{cut}"
    if others := [measures.label_of(scheme) for scheme in rows["scheme"].unique() if scheme in part.with_train_args]:
        caption += f" {', '.join(others)} trained with other arguments, and so perhaps on another reward."
    if curves.levels:
        refined = "" if measures.higher_is_better else ", after refinement"
        caption += f" Level lines are schemes that do not train, as beside the validation curves{refined}."
    levels = {name: -measures.sign * level for name, level in curves.levels.items()}
    rewards = replace(curves, rows=shown, levels=levels)
    table = _with_levels(table, rewards, reward, part)
    yield _chart(reward_name, caption, measure_figure(rewards, reward), table, reward, part)


def _whole(name: str, groups: list[CurvePanel], part: PartTables) -> Chart:
    measures = part.measures
    tables = [_bands(group, "validation_", measures.in_validation) for group in groups]
    shown = [replace(g, rows=first_groups(t, ["line"], _MAX_LINES)[0]) for g, t in zip(groups, tables, strict=True)]
    below = f", with {measures.beside.name} per episode below" if measures.beside else ""
    caption = f"Results of {_policy(part)}, from the untrained start{below}. {_about_lines(part)}"
    if len(shown) > _MAX_PANELS:
        caption += f" The first {_MAX_PANELS} of {len(shown)} schemes are drawn; the CSV has all."
    return _chart(name, caption, whole_figure(shown[:_MAX_PANELS], measures), pd.concat(tables), measures.main, part)


def _policy(part: PartTables) -> str:
    return f"the policy on {'test' if on_test(part.curves) else 'validation'} episodes"
