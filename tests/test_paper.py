import pytest
from paper.comparison import ROWS

QUICK = [row for row in ROWS if row.quick and row.converged is not None]


@pytest.mark.parametrize("row", QUICK, ids=[row.what for row in QUICK])
def test_the_reproduction_table(row):
    assert row.compute(False) == pytest.approx(row.converged, abs=row.within)
