"""What the pictures show, read back from their artists and files."""

import subprocess

import numpy as np
import pytest
from matplotlib import animation, pyplot
from PIL import Image, ImageSequence
from support import assert_same

import stochdg as sd

SQUARE = sd.Box(3, 2, (0, 1))


@pytest.fixture(autouse=True)
def closing():
    yield
    pyplot.close("all")


def rising(domain, initial=lambda s: s.x[0], steps=20):
    """u = initial + t"""
    return sd.solve(sd.Equation(initial, source=1.0), domain, T=1, steps=steps, save_at="all")


def test_many_snapshots_of_a_line_make_a_space_time_plot():
    snapshots = rising(sd.Box(5, bounds=(0, 1))).snapshots
    (picture,) = snapshots.plot().axes[0].collections
    assert_same(picture.get_array(), np.add.outer(np.linspace(0, 1, 21), (np.arange(200) + 0.5) / 200))
    for curves in (snapshots.plot(kind="curves"), snapshots.plot(color="k"), snapshots[:12].plot()):
        assert len(curves.axes[0].lines) >= 12


def test_a_vector_field_has_arrows_that_point_its_way():
    result = sd.solve(sd.System({"q": sd.Equation(lambda s: [-s.x[1], s.x[0]])}), SQUARE, T=1, steps=1)
    lengths, arrows = result["q"].plot().axes[0].collections
    assert_same([arrows.U, arrows.V], [-arrows.Y, arrows.X])
    assert lengths.get_clim() == pytest.approx((0, 2**0.5), abs=1e-12)
    assert len([axes for axes in result["q"].plot(kind="components").axes if axes.get_title()]) == 2
    result["q"].plot(ax=(pair := pyplot.subplots(1, 2)[1]))
    assert [len(axes.collections) for axes in pair] == [1, 1]


@pytest.mark.parametrize(("plane", "corner"), [(None, 50), ("x", 0.5), ({"y": 0.25}, 2.5), ({"x": 1}, 1)])
def test_a_slice_is_where_it_is_asked_for(plane, corner):
    result = sd.solve(sd.Equation(lambda s: s.x[0] + 10 * s.x[1] + 100 * s.x[2]), sd.Box(1, 3, (0, 1)), T=1, steps=1)
    values = result.plot(slice=plane).axes[0].collections[0].get_array()
    assert (3 * values[0, 0] - values[1, 1]) / 2 == pytest.approx(corner)


def test_many_panels_get_a_colour_bar_of_a_sensible_size():
    figure = rising(SQUARE, steps=23).snapshots.plot()
    figure.draw_without_rendering()
    panel, bar = (figure.axes[index].get_window_extent() for index in (0, -1))
    assert panel.height < bar.height < 2.5 * panel.height
    assert bar.width < panel.width / 6


@pytest.mark.parametrize("domain", [sd.Box(4), SQUARE])
def test_a_gif_has_a_frame_for_each_snapshot_on_fixed_scales(tmp_path, domain):
    rising(domain, initial=0.0, steps=3).snapshots.animate(tmp_path / "new" / "u.gif", fps=5)
    with Image.open(tmp_path / "new" / "u.gif") as movie:
        assert movie.info["duration"] == 200
        frames = [np.array(frame.convert("L"), dtype=int) for frame in ImageSequence.Iterator(movie)]
    assert len(frames) == 4
    height, width = frames[0].shape
    assert all(abs(frame - frames[0])[:, : width // 14].max() < 30 for frame in frames)
    column = [frame[height // 8 : -height // 8, width // 2] for frame in frames[1:3]]
    assert abs(column[1] - column[0]).max() > 30


def test_an_mp4_has_them_too(tmp_path, monkeypatch):
    snapshots = rising(SQUARE, steps=3).snapshots
    snapshots.animate(tmp_path / "u.mp4")
    probe = ["ffprobe", "-v", "error", "-count_frames", "-show_entries", "stream=pix_fmt,nb_read_frames", "-of", "csv"]
    assert subprocess.check_output([*probe, tmp_path / "u.mp4"], text=True).strip() == "stream,yuv420p,4"
    monkeypatch.setattr(animation.FFMpegWriter, "isAvailable", lambda: False)
    with pytest.raises(RuntimeError, match="needs the program ffmpeg"):
        snapshots.animate(tmp_path / "v.mp4")
    assert [file.name for file in tmp_path.iterdir()] == ["u.mp4"]


@pytest.fixture(scope="module")
def spread():
    call = {"T": 1, "steps": 4, "paths": 50, "seed": 1, "save_at": "all", "stop_when": lambda s: s.W > 1}
    wanted = {"observables": {"$W_$": lambda s: s.W}, "samples": {"u": lambda s: s.u}, "sample_at": 5}
    return sd.ensemble(sd.Equation(0, noise=lambda s: s.x[0]), sd.Box(4), **call, **wanted)


def test_bands_lie_between_the_quantiles(spread, tmp_path):
    for name, t, values in [("$W_$", None, spread.observables["$W_$"]), ("u", 0.52, spread.samples["u"][:, 2])]:
        (axes,) = spread.plot_quantiles(name, tmp_path / "bands.png", quantiles=[0.9, 0.5, 0.1], t=t).axes
        assert_same(axes.lines[0].get_ydata(), np.median(values, axis=0))
        outline = axes.collections[0].get_paths()[0].vertices[:, 1]
        assert_same(np.unique(outline), np.unique(np.quantile(values, [0.1, 0.9], axis=0)))


def test_a_histogram_counts_the_paths_and_says_what_it_leaves_out(spread):
    (axes,) = spread.plot_histogram("$W_$", t=0.5, bins=[-9, 0, 9]).axes
    below = (spread.observables["$W_$"][:, 2] < 0).sum()
    assert [bar.get_height() for bar in axes.patches] == [below, 50 - below]
    (axes,) = spread.plot_histogram("stopping_times").axes
    assert f"not shown: {np.isinf(spread.stopping_times).sum()} infinite" in axes.get_title()


def test_what_cannot_be_drawn_is_refused(spread, tmp_path):
    cube = rising(sd.Box(1, 3, (0, 1)), steps=1)
    for call, message in [
        (lambda: spread.plot(slice="x"), "plane in 3D"),
        (lambda: cube.plot(slice={"y": 2}), "from 0 to 1"),
        (lambda: cube.plot(kind="arrows"), "needs one vector field"),
        (lambda: cube.plot(kind="curves"), "kind, in 3D"),
        (lambda: spread.plot(kind="space-time"), "several snapshots"),
        (lambda: spread.snapshots.animate(tmp_path / "u.avi"), r"\.gif or \.mp4"),
        (lambda: spread.plot_histogram("u"), "at several points"),
        (lambda: spread.plot_histogram("v"), "name must be"),
        (lambda: spread.plot_quantiles("u", quantiles=[5, 95]), "from 0 to 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
