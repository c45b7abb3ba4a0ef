import json

import pytest
from support import PROGRAMS, run

pytestmark = pytest.mark.slow


def test_each_noise_and_estimator_is_the_same_on_any_ranks_and_through_a_restart(tmp_path):
    def found(ranks, per_path, folder):
        return json.loads(run(PROGRAMS / "noise_on_ranks.py", per_path, folder, ranks=ranks).splitlines()[-1])

    alone = found(1, 1, "none")
    assert len(alone) == 4
    for per_path in (1, 2):
        others = found(2, per_path, tmp_path / str(per_path))
        for name, values in alone.items():
            assert others[name] == pytest.approx(values, rel=1e-8), (name, per_path)
