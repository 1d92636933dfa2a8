"""The commands' arguments. Nothing heavy is imported here, so that ``--help`` is instant."""

from __future__ import annotations

import argparse
import re
from typing import Any, NoReturn

from lcmpc_explicit import __version__
from lcmpc_explicit.controllers import KINDS
from lcmpc_explicit.errors import InputError

_DESCRIPTION = """\
Build a digital controller for a switching power converter, prove that it keeps
your voltage and current limits, and export it as C or Verilog. It is model
predictive control (MPC), solved offline into a table."""
_EPILOG = """\
A board with a PWM timer, from its values to C:
  lcmpc examples buck > buck.toml      then put in your own parts and limits
  lcmpc build buck.toml
  lcmpc verify tables/buck.zarr
  lcmpc simulate tables/buck.zarr --state 0,0 --plot start.png
  lcmpc export tables/buck.zarr -o firmware

To start from a SPICE netlist, use `lcmpc import --timer`. For a converter at
one operating point, with no timer, start from the example buck-boost.

Exit status: 0 fine, 1 a check failed or there is no solution, 2 bad input."""
_DEFAULT = "recommended is the one that `lcmpc info` names. Default: the regulator if any, else"
_PLACES = {
    "problem": "a converter's problem file, or the name of an example such as buck",
    "netlist": "a netlist as LTspice, ngspice, PSpice or KiCad saves it",
    "table": "a table that `lcmpc build` made",
    "source": "a table, a problem file, or the name of an example",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def parse(words: list[str]) -> argparse.Namespace:
    """The options of one command line."""
    joined: list[str] = []
    for word in words:
        # argparse would take the value in "--state -10,7" for a flag.
        if joined and re.fullmatch(r"--[a-z-]+", joined[-1]) and re.match(r"-([\d.]|inf)", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    options = _build_parser().parse_args(joined)
    plot = getattr(options, "plot", None)
    if plot and not plot.lower().endswith((".png", ".svg", ".pdf")):
        raise InputError(f"--plot: {plot} has no known type; end it in .png, .svg or .pdf")
    return options


def _build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="lcmpc",
        description=_DESCRIPTION,
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"lcmpc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    kinds = ("recommended", *KINDS)

    def command(name: str, purpose: str, place: str | None) -> Any:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if place:
            shown = "PROBLEM|TABLE" if place == "source" else place.upper()
            sub.add_argument(place, metavar=shown, help=_PLACES[place])
        sub.add_argument("--json", action="store_true", help="print one JSON object")
        return sub.add_argument

    add = command("examples", "list the example converters, or print one to start from", None)
    add("name", nargs="?", metavar="NAME", help="the example to print, such as buck")

    add = command("import", "write a problem file from a SPICE netlist", "netlist")
    add("--timer", action="store_true", help="for a board: propose a PWM timer and sensors")
    add("--sample-time", metavar="2u", help="in seconds; with --timer, the switching period")
    add("--output", metavar="v(out)", required=True, action="append", help="or v(a,b), or i(L1)")
    add("--reference", metavar="5", required=True, action="append", help="each output's set point")
    add("-o", dest="file", metavar="PROBLEM", help="default: NAME.toml")
    _add_reading(add)

    add = command("design", "show the steady state: duty ratios, ripple and limit cycle", "problem")
    add("--periods", metavar="2..13", help="list the best cycle of each of these periods")
    methods, costs = ("auto", "enumerate", "milp", "search"), ("lyapunov", "lmi")
    add("--cycle-method", choices=methods, default="auto", help="how the limit cycle is found")
    add("--terminal-cost", choices=costs, default="lyapunov", help="how the MPC's P is found")
    add("--plot", metavar="FILE", help="draw the cycle, tubes and feasible sets")

    add = command(
        "build", "build the controller, prove its limits, and store it as a table", "problem"
    )
    add("-o", "--output", metavar="TABLE", help="a folder or fsspec URL (default tables/NAME.zarr)")
    add("--max-bytes", metavar="BYTES", help="the flash budget, such as 8192 or 8KiB")
    add("--cells", metavar="512,512", help="cells for each state; a regulator chooses its own")
    add("--adaptive", action=argparse.BooleanOptionalAction, help="solve only where it matters")
    add("--jobs", type=int, metavar="N", help="threads (default: every core)")
    add("--no-certify", action="store_true", help="skip the proofs and the tree")
    add("--scheduler", metavar="ADDRESS", help="search on this Dask cluster")
    add("--dry-run", action="store_true", help="only estimate time, memory and disk")

    command("info", "describe a table, and name the controller to deploy", "table")

    add = command("simulate", "run a start-up, or a step of the load or the supply", "source")
    _add_start(add, "the voltages and currents at the start; optional with --netlist")
    _add_netlist(add)
    add("--controller", choices=(*kinds, "exact", "standard"), help=f"{_DEFAULT} certified")
    add("-o", "--output", metavar="CSV", help="write every sample")
    add("--plot", metavar="FILE", help="draw the waveforms, as .png, .svg or .pdf")
    _add_bench(add)

    add = command("verify", "recheck the proof, and measure how well it regulates", "table")
    add("--controller", choices=kinds, help=f"{_DEFAULT} certified")
    add("--export", metavar="DIR", help="compile this exported C, and verify that instead")
    add("--samples", type=int, default=10_000, metavar="N", help="states to compare answers at")
    add("--runs", type=int, default=300, metavar="N", help="closed-loop runs")
    _add_start(add, "the start of the side-by-side runs")
    _add_bench(add)

    add = command("export", "write the controller as C, Verilog or plain data", "table")
    add("--target", choices=("c", "verilog", "csv", "mat"), default="c", help="default: c")
    add("--controller", choices=kinds, help=f"{_DEFAULT} tree")
    add("--prefix", default="lcmpc", help="of the files and identifiers")
    add(
        "--max-bytes", metavar="BYTES", help="fit the best tree or regulator within this much flash"
    )
    add("-o", "--output", metavar="DIR", required=True, help="the folder for the files")

    add = command("report", "write one HTML page for a design review", "table")
    add("--controller", choices=kinds, help=f"{_DEFAULT} certified")
    add("--seed", type=int, default=0, help="of the noise and the random starts")
    _add_netlist(add)
    add("-o", "--output", metavar="HTML", default="report.html", help="the page to write")

    add = command("solve", "solve one operating point's MPC exactly, at one state", "source")
    _add_start(add, "a value for each state", required=True)
    add("--method", choices=("pruned", "exhaustive"), default="pruned", help="of the search")
    return parser


def _add_netlist(add: Any) -> None:
    add("--netlist", metavar="FILE", help="run the exported C against this circuit in ngspice")
    add("--probes", metavar="vC1,iL1", help="the netlist's state for each of the table's")
    _add_reading(add)


def _add_reading(add: Any) -> None:
    add("--switches", metavar="M1,M2", help="the netlist's transistors that the controller drives")
    add("--library", metavar="PATH", action="append", help="a file or a folder with more models")


def _add_start(add: Any, purpose: str, required: bool = False) -> None:
    add("--state", metavar="5,0", required=required, help=purpose)
    add("--phase", type=int, metavar="J", help="the place in a limit cycle (default: the best)")


def _add_bench(add: Any) -> None:
    add("--steps", type=int, metavar="K", help="samples in a run (default: enough to settle)")
    add("--seed", type=int, default=0, help="of the noise and the random starts")
    add("--compare", action="store_true", help="set exact and standard MPC beside the table")
    many = {"action": "append", "default": []}
    add("--set", metavar="Vin=10", help="the true value of a supply, a load or a part", **many)
    add("--vary", metavar="L=10%", help="a tolerance: its corners and samples are run", **many)
    add("--step", metavar="Rload=5@2ms", help="a load or a supply steps during the run", **many)
    add("--noise", metavar="20m,10m", help="bounds of a uniform measurement error")
    add("--adc-bits", type=int, metavar="BITS", help="quantise the measurement")
