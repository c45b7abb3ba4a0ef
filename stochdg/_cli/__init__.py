"""The `stochdg` command. Firedrake is imported only once there is work to do."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .. import __version__
from .._base import startup
from .._base.errors import OutputError, PathError
from . import catalogue


def _at_least(minimum: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise argparse.ArgumentTypeError(f"must be a whole number, at least {minimum}, not {text!r}")
        return int(text)

    return whole_number


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="stochdg", description="Stochastic convection-diffusion equations by LDG.")
    parser.add_argument("--version", action="version", version=f"stochdg {__version__}")
    commands = parser.add_subparsers(dest="command")
    commands.add_parser("check", help="report on MPI, PETSc, the compiler and SIMD, and run a tiny solve")
    summary = "regenerate a table or figure of the paper; without NAME, list them with their cost"
    reproduce = commands.add_parser(
        "reproduce", help=summary, description=f"{summary}. It runs under mpiexec too, and resumes if it was stopped."
    )
    reproduce.add_argument(
        "name", metavar="NAME", nargs="?", choices=[*catalogue.NAMES, "all"], help="one of %(choices)s"
    )
    reproduce.add_argument("--paths", metavar="M", type=_at_least(1), help="sample paths (default: the paper's)")
    reproduce.add_argument(
        "--max-n", metavar="N", type=_at_least(3), help="leave out finer table rows, and cap a figure's cells per side"
    )
    reproduce.add_argument("--seed", metavar="S", type=_at_least(0), default=0, help="default: 0")
    reproduce.add_argument("--out", metavar="DIR", type=Path, default=Path("results"), help="default: results")
    return parser


def _is_first_rank() -> bool:
    """Without starting MPI."""
    return all(os.environ.get(name, "0") == "0" for name in ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK"))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if _is_first_rank():
        print(f"warning: {message}", file=sys.stderr, flush=True)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.command is None or (options.command == "reproduce" and options.name is None):
        if _is_first_rank():
            print(parser.format_help() if options.command is None else catalogue.listing(options.paths, options.max_n))
        return 0
    if options.command == "check":
        from .check import check

        return check()

    names = catalogue.NAMES if options.name == "all" else [options.name]
    if not all(catalogue.work(name, options.paths, options.max_n) for name in names):
        parser.error(f"--max-n {options.max_n} leaves no row: the tables start at N = 10")
    startup.import_firedrake()
    from .reproduce import reproduce
    from .request import Options

    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            reproduce(names, Options(options.paths, options.max_n, options.seed, options.out))
        except (OutputError, PathError, MemoryError) as error:
            print(f"stochdg: error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("stochdg: interrupted. Run the same command again to resume.", file=sys.stderr)
            return 130
    return 0
