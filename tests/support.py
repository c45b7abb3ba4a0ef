"""Helpers that many tests use."""

import contextlib
import importlib.util
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from ufl import dx

import stochdg as sd
from stochdg._mesh.grid import grid_of

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
PROGRAMS = ROOT / "tests" / "programs"
MASS = {"mass": lambda s: s.u * dx}
ENERGY = {"energy": lambda s: s.u**2 * dx}


def slow(*values):
    """A case that `make studies` runs."""
    return pytest.param(*values, marks=pytest.mark.study)


def mesh_file(name, **keywords):
    return sd.MeshFile(DATA / "meshes" / f"{name}.msh", **keywords)


def demo(name):
    """A demo that runs only as a program, as a module."""
    specification = importlib.util.spec_from_file_location(name, next((ROOT / "demos").glob(f"*/{name}.py")))
    specification.loader.exec_module(module := importlib.util.module_from_spec(specification))
    return module


def measured(domain, engine="auto", **measures):
    """The size of each measure's part of the domain."""
    observables = {
        name: lambda s, m=measure: (s.u("+") if m.integral_type() == "interior_facet" else s.u) * m
        for name, measure in measures.items()
    }
    result = sd.solve(sd.Equation(1), domain, T=1, steps=1, observables=observables, engine=engine)
    return {name: values[-1] for name, values in result.observables.items()}


def solver_of(stepper):
    """That of its last implicit solve."""
    return list(stepper._simulation.solvers.made.values())[-1]


def nodal(result, quantity=None):
    """A result's values at the nodes, in an order that no numbering or partition changes."""
    return result._array(quantity)


def canonical(function):
    """The same for a discontinuous Function, on all ranks."""
    grid = grid_of(function.function_space().mesh())
    return grid.share.joined(
        grid.to_share(function.dat.data_ro_with_halos[grid.nodes(function.function_space())])
    ).ravel()


def by_field(result, quantity=None):
    """The same for each field of a system."""
    return {name: nodal(result[name], quantity) for name in result.settings["fields"]}


def assert_same(a, b, tolerance=1e-9):
    np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * max(np.abs(b).max(), 1e-300), equal_nan=False)


def assert_mean(samples, expected):
    """Within 4.5 standard errors, which a right answer misses once in 150,000 times."""
    samples = np.asarray(samples)
    standard_error = samples.std(axis=0, ddof=1) / len(samples) ** 0.5
    assert (abs(samples.mean(axis=0) - expected) <= 4.5 * standard_error).all(), (samples.mean(axis=0), expected)


def fitted_rate(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def start(*arguments, ranks=1, cwd=None, python=sys.executable, **variables):
    """Python in a process group of its own, under mpiexec if there are several ranks."""
    # Without these, a child would take itself for a part of this process's MPI job.
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("OMPI_", "PMIX_", "PMI_"))}
    environment |= {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OMPI_MCA_hwloc_base_binding_policy": "none",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "MPLBACKEND": "Agg",
        "PYTHONPATH": str(ROOT / "tests"),
        **variables,
    }
    command = [*(["mpiexec", "-n", ranks] if ranks > 1 else []), python, *arguments]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(
        list(map(str, command)), env=environment, cwd=cwd, text=True, start_new_session=True, **pipes
    )


def finish(process, *, succeeds=True, timeout=400):
    """The process's output. A hang is a failure."""
    try:
        output = process.communicate(timeout=timeout)[0]
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        raise AssertionError(f"{process.args} hung:\n{process.communicate()[0]}") from None
    assert (process.returncode == 0) == succeeds, output
    return output


def run(*arguments, succeeds=True, **keywords):
    return finish(start(*arguments, **keywords), succeeds=succeeds)


def wait_for(condition, process):
    while not condition() and process.poll() is None:
        time.sleep(0.0002)


def python_processes(process):
    try:
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        return [member for member in family if "python" in member.name()]
    except psutil.NoSuchProcess:
        return []


def kill(process, victims):
    for victim in victims:
        # mpiexec may be quicker to end the rest.
        with contextlib.suppress(psutil.NoSuchProcess):
            victim.kill()
    finish(process, succeeds=False)
