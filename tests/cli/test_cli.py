import csv
import math

import pytest
from support import run

from stochdg._cli import catalogue, main

PRINTED_COLUMNS = ["experiment", "parameter", "value", "degree", "T", "N", "steps", "paths", "e2", "e4", "einf"]


def rows(file):
    with file.open() as stream:
        return list(csv.DictReader(stream))


@pytest.mark.parametrize("arguments", [["--help"], ["reproduce", "-h"], ["reproduce"], []])
def test_help_and_the_listing_do_not_wait_for_firedrake(arguments):
    output = run("-X", "importtime", "-m", "stochdg", *arguments)
    assert "reproduce" in output
    assert "firedrake" not in output
    assert "petsc4py" not in output


def test_a_programs_own_flags_do_not_reach_petsc():
    output = run("-c", "import sys, stochdg; stochdg.solve; print(sys.argv[1:])", "-h", "-help", "-version")
    assert output == "['-h', '-help', '-version']\n"


def test_the_listing_has_every_experiment_and_the_tables_have_64_rows(capsys):
    main(["reproduce"])
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()[2:]] == [*catalogue.NAMES, "all"]
    assert sum(len(series) for name in catalogue.NAMES for series in catalogue.series(name, None)) == 64


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["bubble"], "invalid choice"),
        (["all", "--paths", "0"], "at least 1"),
        (["cubic1d-time", "--max-n", "5"], "leaves no row"),
    ],
)
def test_bad_arguments_are_named(capsys, arguments, message):
    with pytest.raises(SystemExit):
        main(["reproduce", *arguments])
    assert message in capsys.readouterr().err


def test_a_table_agrees_with_the_paper_is_the_same_under_mpi_and_extends(tmp_path, capsys):
    arguments = ["reproduce", "burgers1d-space", "--max-n", "20", "--seed", "4", "--out"]
    assert main([*arguments, str(tmp_path / "serial")]) == 0
    assert "2.75e-02" in capsys.readouterr().out
    serial = rows(tmp_path / "serial" / "burgers1d-space.csv")
    assert list(serial[0])[:11] == PRINTED_COLUMNS
    assert [float(row["e2"]) for row in serial] == pytest.approx([1.08e-1, 2.75e-2, 1.04e-1, 1.29e-2], rel=0.15)

    main([*arguments, str(tmp_path / "parallel"), "--paths", "30"])
    assert run("-m", "stochdg", *arguments, tmp_path / "parallel", ranks=2).count("burgers1d-space took") == 1
    assert rows(tmp_path / "parallel" / "burgers1d-space.csv") == serial
    main([*arguments, str(tmp_path / "parallel"), "--paths", "10"])
    assert rows(tmp_path / "parallel" / "burgers1d-space.csv")[0]["paths"] == "10"


@pytest.mark.filterwarnings("default")
def test_b_equal_3_is_warned_about_and_reported_as_blown_up(tmp_path, capsys):
    main(["reproduce", "cubic1d-time", "--max-n", "20", "--out", str(tmp_path)])
    assert "margin is negative (-0.453" in capsys.readouterr().err
    last = rows(tmp_path / "cubic1d-time.csv")[-1]
    assert (last["value"], last["N"], last["agreement"]) == ("3", "20", "blown up, as printed")
    assert math.isnan(float(last["e2"]))


@pytest.mark.filterwarnings("default")
def test_all_runs_every_experiment(tmp_path):
    assert main(["reproduce", "all", "--max-n", "10", "--paths", "2", "--out", str(tmp_path)]) == 0
    for name in catalogue.NAMES:
        assert rows(tmp_path / f"{name}.csv")
        assert list(tmp_path.glob(f"{name}*.png"))


def test_check_passes_here_and_fails_without_a_compiler(capsys):
    assert main(["check"]) == 0
    assert {"MPI", "PETSc", "compiler", "SIMD"} < {line.split()[0] for line in capsys.readouterr().out.splitlines()}
    assert "batched solve    FAILED" in run("-m", "stochdg", "check", succeeds=False, STOCHDG_CC="no-such-compiler")
