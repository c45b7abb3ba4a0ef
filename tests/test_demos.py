import re

import pytest
from support import PROGRAMS, ROOT, run

DEMOS = sorted((ROOT / "demos").glob("*/*.py"))


def numbers(text):
    """All but the timings of the multilevel table."""
    return [float(word) for word in re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", re.sub(r"(?m) +\d+\.\d\d$", "", text))]


@pytest.mark.parametrize("demos", [DEMOS[::2], DEMOS[1::2]], ids=["even", "odd"])
def test_demos_run_alone_and_under_mpi_with_the_same_output(tmp_path, demos):
    outputs, files = [], []
    for ranks in (1, 2):
        folder = tmp_path / str(ranks)
        folder.mkdir()
        outputs.append(run(PROGRAMS / "demos.py", *demos, ranks=ranks, cwd=folder))
        files.append(sorted(file.name for file in (folder / "results").iterdir()))
    assert "Warning" not in outputs[0] + outputs[1]
    assert outputs[0].count("== ") == len(demos)
    assert numbers(outputs[1]) == pytest.approx(numbers(outputs[0]), rel=1e-5, abs=1e-12)
    assert files[0] == files[1] != []
