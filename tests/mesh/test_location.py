import numpy as np
import pytest
from support import assert_same

import stochdg as sd
from stochdg._mesh.grid import grid_of
from stochdg._mesh.whole import WholeSpace


@pytest.mark.parametrize(("cells", "dim"), [(2, 3), (3, 3), (4, 2)])
def test_a_point_is_found_when_several_cells_are_equally_near(cells, dim):
    box = sd.Box(cells, dim, simplex=True)
    result, finer = sd.solve(sd.Equation(lambda s: sum(s.x)), box, T=1, steps=1), grid_of(box.refined().mesh())
    space = WholeSpace.of(finer, 1)
    for points in (space.positions(space.basis.nodes), space.positions(space.cell.lattice(4).coordinates)):
        assert_same(np.ma.filled(result.at(points), np.nan), points.sum(axis=2))
