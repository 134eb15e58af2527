"""Draw results or a scan, also beside a measured cut."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

PARALLEL = False


def _momentum(text: str) -> Any:
    """Parse a name, a number, or a vector with commas."""
    try:
        numbers = [float(part) for part in text.strip("[]()").split(",")]
    except ValueError:
        return text
    return numbers if len(numbers) > 1 else numbers[0]


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, help="PNG, PDF or SVG file (default: named after the result)")
    parser.add_argument("results", type=Path, nargs="+", help="result files, folders of scans, or a measured cut")
    parser.add_argument(
        "--kind",
        default="auto",
        help="stack, map, photoemission, self-energy, dispersion, compare, dos, conductivity, band, ...; several with "
        "commas (default: what the results hold)",
    )
    parser.add_argument("--observable", help="of a scan, such as kinetic_energy or sign")
    parser.add_argument("--against", metavar="TABLE.KEY", help="the key or the number on the horizontal axis")
    parser.add_argument("--normalise", action="store_true", help="divide by the value without coupling")
    parser.add_argument(
        "--window", type=float, nargs=2, metavar=("MIN", "MAX"), help="range of the energy, or of the horizontal axis"
    )
    parser.add_argument("--k", type=int, nargs="+", metavar="INDEX", help="only these momenta")
    parser.add_argument(
        "--q", type=float, nargs="+", metavar="Q", help="the wavevector of an observable, in units of pi"
    )
    parser.add_argument("--size-power", type=float, default=0.0, metavar="P", help="divide an observable by side^P")
    parser.add_argument("--band", type=Path, metavar="RESULT", help="draw this polaron's band over a spectrum")
    parser.add_argument(
        "--solver", help="whose spectrum is drawn, if there are several: ed, qmc, polaron, mps or theory"
    )
    parser.add_argument("--broadening", type=float, metavar="ETA", help="the imaginary frequency of a self-energy")
    parser.add_argument("--energy-resolution", type=float, metavar="WIDTH", help="of photoemission, as a full width")
    parser.add_argument(
        "--momentum-resolution", type=float, default=0.0, metavar="WIDTH", help="the same, in units of pi"
    )
    parser.add_argument(
        "--resolution", type=float, metavar="SIGMA", help="the Gaussian under which spectra are compared"
    )
    parser.add_argument("--energy-axis", choices=("horizontal", "vertical"), default="horizontal", help="of a map")
    parser.add_argument(
        "--cut", type=_momentum, nargs=2, metavar=("FROM", "TO"), help="a line, such as G M or 0,0 1,0.5"
    )
    parser.add_argument("--reference", choices=("fermi",), help="count frequencies from the Fermi level")
    parser.add_argument("--energy", type=float, help="of --kind fermi-surface, from the Fermi level")
    parser.add_argument("--rows", choices=("energy", "momentum"), help="what runs down a measured table")
    parser.add_argument("--unit", help="of a measured table's energies: eV or meV")
    parser.add_argument("--shared-scale", action="store_true", help="one colour scale for all maps of a quantity")
    parser.add_argument("--log", action="store_true", help="logarithmic scale for the values")


def execute(options: Namespace, comm: Any) -> None:
    from ..views.plots import plot as draw

    output = options.output or Path(f"{str(options.results[0].resolve()).removesuffix('.h5')}.png")
    choices = {
        name: value for name, value in vars(options).items() if name not in ("results", "output", "command", "work")
    }
    draw(*options.results, output=output, **choices)
    print(f"Picture: {output}")
