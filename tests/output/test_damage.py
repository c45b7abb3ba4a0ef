"""Nothing that is stored is lost or accepted in silence."""

import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, ENERGY, assert_same
from ufl import sin

import stochdg as sd
from stochdg._output import checksums, transfer
from stochdg._output.folder import Folder
from stochdg._run.scheduling import scheduler
from stochdg._run.scheduling.worker import Worker

EQUATION = sd.Equation(lambda s: 2 + sin(s.x[0]), 0.1, noise=0.3)
CALL = {"equation": EQUATION, "domain": sd.PeriodicBox(4), "T": 0.2, "steps": 4, "seed": 1, "observables": ENERGY}
SAMPLED = CALL | {"samples": {"u": lambda s: s.u}, "sample_at": 3, "save_at": [0, 0.1]}


def flip(file, place, bit=0):
    data = bytearray(file.read_bytes())
    data[place] ^= 1 << bit
    file.write_bytes(data)


def start_of(file, dataset):
    with h5py.File(file) as stored:
        return stored[dataset].id.get_offset()


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


class Stopped(Exception):
    pass


def stop(monkeypatch, when, **call):
    """Run with a checkpoint at each step, until the progress of one meets the condition."""
    write = Folder.write

    def stopping(folder, record):
        write(folder, record)
        if when(record.progress):
            raise Stopped

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "write", stopping)
        patch.setattr(scheduler, "_SAVING_SHARE", np.inf)
        with pytest.raises(Stopped):
            sd.ensemble(**call, checkpoint_seconds=0)


def has_recorded(progress):
    return any(batch.stop > 1 for batch in progress.under_way)


def test_any_flipped_bit_is_refused_and_only_values_reach_hdf5(tmp_path, monkeypatch):
    sd.ensemble(**SAMPLED, paths=3, output=tmp_path)
    (stepper := sd.Stepper(EQUATION, CALL["domain"])).save(tmp_path / "state.h5")
    opened, parsed, random = transfer.opened, [], np.random.default_rng(0)
    for module in ("transfer", "stored"):
        monkeypatch.setattr(f"stochdg._output.{module}.opened", lambda path: parsed.append(path.name) or opened(path))
    for name, values, read in [
        ("run.h5", "cell corners vertices x mean variance fine_x fine_variance", lambda: sd.load(tmp_path)),
        ("samples.h5", "u", lambda: sd.load(tmp_path).samples),
        ("state.h5", "", lambda: stepper.restore(tmp_path / "state.h5")),
    ]:
        file = tmp_path / name
        with h5py.File(file) as stored:
            spans = [range(at := stored[one].id.get_offset(), at + stored[one].nbytes) for one in values.split()]
        size = file.stat().st_size
        for place in [
            *random.integers(size, size=12).tolist(),
            *(span[5] for span in spans),
            *range(size - 1, size - 80, -13),
        ]:
            flip(file, place, place % 8)
            parsed.clear()
            with pytest.raises(sd.OutputError, match=f"{name} is damaged"):
                read()
            assert (name in parsed) == any(place in span for span in spans)
            flip(file, place, place % 8)
        read()


def test_a_file_without_a_seal_is_first_parsed_in_another_process(tmp_path):
    """HDF5 loops for ever on a heap whose first object has the length zero."""
    folder = shutil.copytree(DATA / "format4" / "solve", tmp_path / "run")
    data = bytearray((folder / "run.h5").read_bytes())
    first = data.index(b"GCOL") + 16
    data[first : first + 16] = bytes(16)
    (folder / "run.h5").write_bytes(data)
    with pytest.raises(sd.OutputError, match="damaged"):
        sd.load(folder)


def test_a_run_to_which_the_user_has_added_a_note_still_loads(tmp_path):
    ran = sd.ensemble(**CALL, paths=3, output=tmp_path)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file.attrs["note"] = "for the second figure"
    assert_same(sd.load(tmp_path).observables["energy"], ran.observables["energy"], 0)


def test_a_run_that_is_open_elsewhere_loads_and_is_extended(tmp_path):
    expected = sd.ensemble(**SAMPLED, paths=6).samples["u"]
    sd.ensemble(**SAMPLED, paths=3, output=tmp_path)
    with xarray.open_dataset(tmp_path / "samples.h5", engine="h5netcdf") as held, h5py.File(tmp_path / "run.h5"):
        loaded = sd.load(tmp_path)
        assert_same(sd.ensemble(**SAMPLED, paths=6, output=tmp_path).samples["u"], expected)
        assert_same(loaded.samples["u"], expected[:3])
        assert_same(held.u, expected[:3])


@pytest.mark.parametrize("harm", ["lost", "stale", "flipped"])
def test_an_extended_run_does_not_go_on_without_all_the_samples_that_it_counts_on(tmp_path, monkeypatch, harm):
    call, file = SAMPLED | {"paths": 6, "output": tmp_path}, tmp_path / "samples.unfinished.h5"
    sd.ensemble(**call | {"paths": 3})
    stop(monkeypatch, lambda _: True, **call)
    stale = file.read_bytes()
    stop(monkeypatch, has_recorded, **call)
    good = file.read_bytes()
    if harm == "lost":
        file.unlink()
    elif harm == "stale":
        file.write_bytes(stale)
    else:
        flip(file, start_of(file, "u") + 8 * 9 * 4)
    before = contents(tmp_path)
    with pytest.raises(sd.OutputError, match=r"samples\.unfinished\.h5.*(missing|checksum of 'u')"):
        sd.ensemble(**call)
    assert contents(tmp_path) == before
    file.write_bytes(good)
    assert_same(sd.ensemble(**call).samples["u"], sd.ensemble(**SAMPLED, paths=6).samples["u"])
    assert sd.load(tmp_path).samples["u"].shape == (6, 3, 3)


def test_samples_of_other_times_are_refused_also_in_an_old_run(tmp_path):
    for name, end in [("run", 0.2), ("other", 0.21)]:
        sd.ensemble(**SAMPLED | {"T": end}, paths=3, output=tmp_path / name)
    shutil.copy(tmp_path / "other" / "samples.h5", tmp_path / "run")
    with h5py.File(shutil.copytree(DATA / "format4" / "questions", tmp_path / "old") / "samples.h5", "r+") as file:
        file["time"][-1] = 5
    for name in ("run", "old"):
        with pytest.raises(sd.OutputError, match="samples of another run"):
            _ = sd.load(tmp_path / name).samples


@pytest.mark.parametrize("name", ["run.partial", "samples.unfinished.h5"])
def test_a_write_that_is_lost_is_noticed_before_the_last_checkpoint_is_touched(tmp_path, monkeypatch, name):
    call, write = SAMPLED | {"paths": 3, "output": tmp_path}, transfer._write
    stop(monkeypatch, has_recorded, **call)
    before = (tmp_path / "run.h5").read_bytes()

    def losing(path, pieces, **keywords):
        write(path, list(pieces)[path.name == name :], **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(transfer, "_write", losing)
        with pytest.raises(sd.OutputError, match="read back differs"):
            sd.ensemble(**call)
    assert before in [file.read_bytes() for file in tmp_path.glob("run*.h5")]
    assert_same(sd.ensemble(**call).samples["u"], sd.ensemble(**SAMPLED, paths=3).samples["u"])


def test_a_file_is_synced_before_its_renaming_and_its_folder_after(tmp_path, monkeypatch):
    events, fsync, replace = [], os.fsync, Path.replace
    monkeypatch.setattr(os, "fsync", lambda descriptor: events.append(os.fstat(descriptor).st_ino) or fsync(descriptor))
    monkeypatch.setattr(Path, "replace", lambda old, new: events.append(new.name) or replace(old, new))
    sd.ensemble(**SAMPLED, paths=3, output=tmp_path)
    sd.Stepper(EQUATION, CALL["domain"]).save(tmp_path / "state.h5")
    for name in ("samples.h5", "run.h5", "state.h5"):
        renamed = len(events) - 1 - events[::-1].index(name)
        assert (tmp_path / name).stat().st_ino in events[:renamed]
        assert events[renamed + 1] == tmp_path.stat().st_ino


def test_a_checkpoint_may_fall_due_just_after_the_last_paths_have_stopped(tmp_path, monkeypatch):
    call, work = SAMPLED | {"paths": 3, "stop_when": lambda s: s.t > 0.01}, Worker.work
    monkeypatch.setattr(Worker, "work", lambda member, _: work(member, 0))
    monkeypatch.setattr(scheduler, "_SAVING_SHARE", np.inf)
    result = sd.ensemble(**call, output=tmp_path, checkpoint_seconds=0)
    assert_same(result.stopping_times, 0.05)
    assert_same(sd.load(tmp_path).samples["u"], sd.ensemble(**call).samples["u"])


@given(st.lists(st.tuples(st.integers(0, 40_000), st.integers(0, 40_000)), max_size=5), st.integers(1, 3))
def test_the_sums_of_stored_ranges_are_their_word_sums(tmp_path_factory, ranges, turns):
    values, file = np.random.default_rng(0).normal(size=80_000), tmp_path_factory.getbasetemp() / "words"
    file.write_bytes(b"odd" + values.tobytes())
    lows, highs = np.array(ranges, dtype=int).reshape(-1, 2).cumsum(axis=1).T
    with file.open("rb") as stream:
        parts = [
            checksums.stored_sums(stream.fileno(), checksums.Ranges(3, lows, highs), n, turns) for n in range(turns)
        ]
    expected = [checksums.word_sum(values[low:high], low) % 2**64 for low, high in zip(lows, highs, strict=True)]
    assert np.sum(parts, axis=0).tolist() == expected
