"""Files that all ranks write and read, and results that stay split."""

import contextlib
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import PROGRAMS, assert_same, kill, python_processes, run, slow, start, wait_for
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

import stochdg as sd
from stochdg._output.checksums import word_sum
from stochdg._output.folder import Folder


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ((2, 1, "stop"), (3, 3, "resume")),
        slow((3, 3, "stop blind"), (4, 2, "resume blind")),
        slow((4, 2, "stop"), (2, 2, "resume")),
    ],
)
def test_a_run_is_stopped_and_resumed_on_other_ranks(tmp_path, first, second):
    for ranks, *arguments in (first, second):
        run(PROGRAMS / "large_runs.py", tmp_path, *arguments, ranks=ranks)
    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "path" / "path_0.pvtu"))
    reader.Update()
    grid = reader.GetOutput()
    assert grid.GetNumberOfCells() == 13 * 4
    heights = vtk_to_numpy(grid.GetPoints().GetData())[:, 1]
    np.testing.assert_allclose(vtk_to_numpy(grid.GetPointData().GetArray("q"))[:, 1], heights, atol=1e-12)


@pytest.mark.study
@pytest.mark.parametrize(("kind", "ranks", "least"), [("path", (2, 3), 2**31), ("ensemble", (2, 1), 2**31 + 1.3e9)])
def test_a_run_with_a_checkpoint_over_2_gib_is_killed_and_resumed_on_other_ranks(tmp_path, kind, ranks, least):
    """The statistics of the ensemble take 1.3 GB."""
    program, folder = (PROGRAMS / "huge_checkpoint.py", kind), tmp_path / "run"

    def has_saved_steps():
        with contextlib.suppress(FileNotFoundError):
            return (folder / "run.previous.h5").exists() and (folder / "run.h5").stat().st_size > least

    process = start(*program, tmp_path / "resumed.npy", folder, 1, ranks=ranks[0])
    wait_for(has_saved_steps, process)
    kill(process, python_processes(process))
    stopped = Folder(folder).read()
    (step,), *_ = (batch.steps for batch in stopped.header.progress.under_way)
    assert step > 0
    print(f"{kind}: killed at step {step}, with {(folder / 'run.h5').stat().st_size / 2**30:.2f} GiB stored")
    run(*program, tmp_path / "resumed.npy", folder, 600, ranks=ranks[1])
    shutil.rmtree(folder)
    run(*program, tmp_path / "unbroken.npy", ranks=2)
    assert_same(np.load(tmp_path / "resumed.npy"), np.load(tmp_path / "unbroken.npy"), 1e-11)


@given(st.integers(0, 70_000), st.integers(0, 2**32))
def test_a_word_sum_adds_over_any_parts_and_sees_a_bit_and_an_exchange(cut, seed):
    random = np.random.default_rng(seed)
    values, (i, j) = random.normal(size=70_000), random.choice(70_000, 2, replace=False)
    whole = word_sum(values) % 2**64
    assert (word_sum(values[:cut]) + word_sum(values[cut:].astype(">f8"), cut)) % 2**64 == whole
    flipped, exchanged = values.copy(), values.copy()
    flipped.view(np.uint64)[i] ^= np.uint64(1 << seed % 64)
    exchanged[[i, j]] = values[[j, i]]
    assert whole not in (word_sum(flipped) % 2**64, word_sum(exchanged) % 2**64)


def test_a_result_that_cannot_fit_is_not_loaded(tmp_path, monkeypatch):
    sd.solve(sd.Equation(1), sd.PeriodicBox(1000), T=1, steps=100, save_at="all", output=tmp_path)
    monkeypatch.setenv("STOCHDG_MEMORY_GB", "0.1")
    with pytest.raises(MemoryError, match=r"take 0.00165 GB.*same call again"):
        sd.load(tmp_path)
