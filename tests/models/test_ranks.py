import json

import pytest
from support import PROGRAMS, run


def test_each_kind_of_model_is_the_same_on_a_split_mesh():
    whole, split = (json.loads(run(PROGRAMS / "models_on_ranks.py", ranks=ranks).splitlines()[-1]) for ranks in (1, 2))
    assert len(whole) == 5
    assert split == pytest.approx(whole, rel=1e-9)
