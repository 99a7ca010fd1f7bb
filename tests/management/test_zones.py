"""The edges of zones are sharp."""

import numpy as np
import pytest
from cases.users import Counted

from vegfire import CanonicalSystem, box, optimise


@pytest.mark.ranks
def test_a_parameter_that_jumps_converges_fast():
    model = Counted(r="0.3 + 0.5*(x > 1)")
    coarse, fine = (optimise(CanonicalSystem(model, box(6, n), end=5), {"n": 0.5}).value for n in (6, 24))
    assert coarse == pytest.approx(fine, rel=2e-5)


def test_a_box_has_its_cells_end_at_the_edges():
    system = CanonicalSystem(Counted(), management={"zones": "floor(7*(x + 3)/6)"})
    assert abs(system.points[:, 0, None] - np.linspace(-3, 3, 8)).min(0).max() < 1e-12
