"""`python -m ife`: a demonstration, the democracy study, and the Monte Carlo tables."""

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path

import ife
from ife import runtime

DEMO_FORMULA = "y ~ D + L(y,1:2) | country + year | factors(auto)"


def demonstrate(_: argparse.Namespace) -> None:
    data = ife.datasets.simulate_panel()
    truth = data.attrs["truth"] | {"short_run": data.attrs["truth"]["D"]}
    model = ife.IFE.from_formula(DEMO_FORMULA, data)
    robust, default = model.fit(procedure="robust"), model.fit()
    print(f"SIMULATED DATA, from ife.datasets.simulate_panel()\n{DEMO_FORMULA}\n")
    print(robust.summary())

    calls = {'fit(procedure="robust")': robust, "fit(), the paper's procedure": default}
    for call, results in calls.items():
        effects = results.long_run("D").drop(columns=["z", "p_value"])
        beside = effects.assign(true=effects.index.map(truth))
        print(f"\nEffect of D by {call}, beside the true values (simulated)")
        print(beside.to_string(float_format="{:.3f}".format))

    table = default.bandwidth_sensitivity(range(1, 9))
    values = (f"{name} = {truth[name.removesuffix('(D)')]:.3f}" for name in table.estimates)
    print(f"\n{table}\nTrue values (simulated): {', '.join(values)}")


def democracy(arguments: argparse.Namespace) -> None:
    from ife.replication.study import replicate

    methods = ("newton",) if arguments.quick else ("em", "newton")
    data = ife.datasets.load_democracy(arguments.path)
    print(replicate(data, arguments.out, methods, arguments.jobs, not arguments.quiet))


def simulate(arguments: argparse.Namespace) -> None:
    frame = ife.simulation.study(
        arguments.name,
        arguments.draws,
        where=arguments.where,
        method=arguments.method,
        seed=arguments.seed,
        n_jobs=arguments.jobs,
        checkpoint=arguments.out / "draws",
        progress=not arguments.quiet,
    )
    path = arguments.out / f"{arguments.name}.csv"
    frame.to_csv(path, index=False)
    print(frame.to_string(index=False, float_format="{:.3f}".format))
    if "z" in frame:
        close = (frame["z"].abs() <= 3).sum()
        print(f"\n{close} of {len(frame)} figures are within 3 Monte Carlo errors of the paper's.")
    print(f"Written to {path}.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m ife", description="Without a command, fit a simulated panel, offline."
    )
    parser.add_argument("--version", action="version", version=ife.__version__)
    parser.set_defaults(run=demonstrate, jobs=None)
    commands = parser.add_subparsers()

    study = commands.add_parser("democracy", help="replicate Tables 3 and 4 and Figures 2 to 5")
    study.add_argument("path", nargs="?", help="dem.rda, DDCGdata_final.dta, or their folder")
    study.add_argument("--quick", action="store_true", help="skip the paper's slow EM solver")
    study.set_defaults(run=democracy, out=Path("democracy-output"))

    tables = commands.add_parser("simulate", help="run a Monte Carlo table; resumes if interrupted")
    tables.add_argument("name", help=", ".join(ife.simulation.studies.STUDIES))
    tables.add_argument("--draws", type=int, help="for each cell")
    tables.add_argument("--where", help='a query on the cells, such as "t_bar <= 20"')
    tables.add_argument("--method", help="the solver; the paper's own is em")
    tables.add_argument("--seed", type=int, default=0)
    tables.set_defaults(run=simulate, out=Path("simulation-output"))

    for command in (study, tables):
        command.add_argument("--out", type=Path, help="the folder to write to (%(default)s)")
        command.add_argument("--jobs", type=int, default=-1, help="processes; by default all cores")
        command.add_argument("--quiet", action="store_true", help="show no progress bar")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a legacy code page has no Greek
    try:
        runtime.read_jobs(arguments.jobs)  # before any download or new folder
        arguments.run(arguments)
    except (ife.IFEError, ImportError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
