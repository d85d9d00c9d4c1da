"""The commands for one scenario, instance or policy. None starts Ray."""

import contextlib
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dtmec_ray.cli.common import Changes, Plot, Trust
from dtmec_ray.errors import InputError

if TYPE_CHECKING:
    from dtmec_ray.problems.offloading.world import World


def instance(
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help="A YAML file or a shipped name.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The JSON file to write.")],
    seed: Annotated[int, typer.Option(min=0, help="The test episode of this number.")] = 0,
    changes: Changes = None,
) -> None:
    """Draw one episode's inputs from a scenario."""
    from dtmec_ray.problems.offloading.instance_file import save_instance
    from dtmec_ray.problems.offloading.survey import warn_if_pointless

    _refuse_overwrite(Path(scenario), out)
    drawn = _world(scenario, changes).draw("test", seed)
    warn_if_pointless([drawn], scenario)
    save_instance(drawn, out)


def inspect(
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help="A YAML file or a shipped name.")],
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the map as .png, .pdf or .svg.")] = None,
    changes: Changes = None,
) -> None:
    """Say what a scenario's files hold, and how far its users are from their helpers."""
    from dtmec_ray.problems.offloading.survey import survey

    _check_plot(plot, animated=False)
    world = _world(scenario, changes)
    for name, fact in survey(world).items():
        print(f"{name + ':':26}{fact}")
    if plot:
        from dtmec_ray.problems.offloading.analysis.map import save_world

        save_world(world, plot)


def solve(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An instance.")],
    policy: Annotated[
        str,
        typer.Option(
            metavar="NAME_OR_FOLDER", help="A built-in or shipped policy, a saved one's folder, or module:Class."
        ),
    ],
    allocation: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="An allocation from `list`. Default: joint; robust under a twin's error; played under budgets.",
        ),
    ] = None,
    plan: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write the plan, a row per task.")] = None,
    route: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write each UAV's point in each slot.")] = None,
    plot: Plot = None,
    seed: Annotated[int, typer.Option(min=0, help="Seed of a policy's random choices.")] = 0,
    trust: Trust = False,
) -> None:
    """Solve one instance and print the audited summary as JSON."""
    from dtmec_ray.core.registry import problem_of
    from dtmec_ray.problems.offloading.analysis.explain import solutions
    from dtmec_ray.problems.offloading.instance_file import load_instance
    from dtmec_ray.studies.policies import find_policy

    _refuse_overwrite(file, plan, route, plot)
    _check_plot(plot, animated=True)
    loaded = load_instance(file)
    problem = problem_of(loaded)
    with contextlib.redirect_stdout(sys.stderr):  # A user's policy may print; standard output is the summary's.
        found = find_policy(problem, policy, trust=trust)
        solution = next(solutions([problem.case(loaded, seed)], found, allocation))
    if plan:
        solution.plan.save(plan)
    if route:
        solution.plan.save_route(route, loaded.hover_xy)
    if plot:
        from dtmec_ray.problems.offloading.analysis.map import save_map

        save_map(loaded, solution.plan, plot)
    print(json.dumps(solution.summary))


def score(
    file: Annotated[Path, typer.Argument(metavar="INSTANCE", help="An instance.")],
    plan: Annotated[Path | None, typer.Option(metavar="FILE", help="CSV with a row per task.")] = None,
    route: Annotated[
        Path | None, typer.Option(metavar="FILE", help="CSV with each UAV's point, or x and y; enough for a fleet.")
    ] = None,
    allocation: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="For a plan without powers. Default: joint, or robust under a twin's error."),
    ] = None,
    plot: Plot = None,
) -> None:
    """Audit a plan that was made elsewhere, and print its summary as JSON."""
    from dtmec_ray.problems.offloading.analysis.explain import caveat_for, score_files
    from dtmec_ray.problems.offloading.instance_file import load_instance

    for given in (file, plan, route):
        _refuse_overwrite(given, plot)
    _check_plot(plot, animated=True)
    solution = score_files(load_instance(file), plan, route, allocation)
    if plot:
        from dtmec_ray.problems.offloading.analysis.map import save_map

        save_map(solution.instance, solution.plan, plot)
    print(json.dumps(solution.summary))
    print(f"note: {caveat_for(solution)}", file=sys.stderr)


def explain(
    file: Annotated[Path, typer.Argument(metavar="INSTANCE", help="An instance.")],
    policy: Annotated[str | None, typer.Option(metavar="NAME_OR_FOLDER", help="A policy, as for `solve`.")] = None,
    plan: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A plan in place of a policy, as for `score`.")
    ] = None,
    route: Annotated[Path | None, typer.Option(metavar="FILE", help="A route, as for `score`.")] = None,
    allocation: Annotated[
        str | None, typer.Option(metavar="NAME", help="Sets powers and frequencies, as for `solve` and `score`.")
    ] = None,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a replay beside optimal's plan.")] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Seed of a policy's random choices. Default: 0.")] = None,
    trust: Trust = False,
) -> None:
    """Split the excess over the bound by its cause, and print it as JSON."""
    import dtmec_ray

    for given in (file, plan, route):
        _refuse_overwrite(given, html)
    with contextlib.redirect_stdout(sys.stderr):
        explanation = dtmec_ray.explain(
            file, policy, allocation, plan=plan, route=route, seed=seed, html=html, trust=trust
        )
    print(json.dumps(explanation.summary, indent=2))


def benchmark(
    policy: Annotated[
        str | None,
        typer.Argument(metavar="[POLICY]", help="A built-in or shipped policy, a saved one's folder, or module:Class."),
    ] = None,
    scenarios: Annotated[
        list[str] | None, typer.Option("--scenario", metavar="NAME", help="Run only this scenario; may be repeated.")
    ] = None,
    allocation: Annotated[
        str | None, typer.Option(metavar="NAME", help="Use this allocation in all scenarios.")
    ] = None,
    latex: Annotated[Path | None, typer.Option(metavar="FILE.tex", help="Write the table for booktabs.")] = None,
    export: Annotated[Path | None, typer.Option(metavar="DIR", help="Write the instances as JSON.")] = None,
    cpus: Annotated[int | None, typer.Option(min=1, help="Cores to use. Default: all.")] = None,
    version: Annotated[
        int | None, typer.Option("--suite", metavar="N", help="The suite's version. Default: the first that fits.")
    ] = None,
    explain: Annotated[
        bool, typer.Option("--explain", help="Add the mean excess by part, as `explain` splits it.")
    ] = False,
    trust: Trust = False,
) -> None:
    """Score a policy on the frozen suite, beside the shipped schemes."""
    from dtmec_ray.cli.common import print_table
    from dtmec_ray.execution.ray_start import usable_cpus
    from dtmec_ray.problems.offloading.analysis import standings, suite

    if policy is None and (export is None or allocation or latex or cpus or explain or trust):
        raise InputError("name a POLICY; without one, only --export, --scenario and --suite apply")
    if export:
        suite.export(suite.load_suite(scenarios, version), export)
    if policy is not None:
        with contextlib.redirect_stdout(sys.stderr):
            rows = standings.standings(policy, scenarios, allocation, cpus or usable_cpus(), version, explain, trust)
        table = standings.standings_table(rows)
        print_table(list(table.columns), table.itertuples(index=False))
        print(f"\n{standings.legend(rows)}")
        if explain:
            parts = standings.parts_table(rows)
            print()
            print_table(list(parts.columns), parts.itertuples(index=False))
            print(f"\n{standings.PARTS_LEGEND}")
        if latex:
            standings.save_latex(rows, latex)


def _world(scenario: str, changes: list[str] | None) -> "World":
    from dtmec_ray.config.schema import parse_assignments
    from dtmec_ray.core.registry import load_scenario
    from dtmec_ray.problems.offloading.base import map_world

    return map_world(load_scenario(scenario, **parse_assignments(changes or [])))


def _check_plot(path: Path | None, *, animated: bool) -> None:
    kinds = [".png", ".pdf", ".svg", *([".gif"] if animated else [])]
    if path and path.suffix.lower() not in kinds:
        raise InputError(f"--plot {path}: the name must end in {', '.join(kinds[:-1])} or {kinds[-1]}")


def _refuse_overwrite(*paths: Path | None) -> None:
    resolved = [path.resolve() for path in paths if path]
    if len(set(resolved)) < len(resolved):
        raise InputError(
            f"{max(resolved, key=resolved.count)}: one file is named for two purposes; choose another output name"
        )
