import numpy as np
import pandas as pd
import pytest

from geodose.io.units import load_units


@pytest.fixture
def field():
    """A 7 x 5 lattice of 15 m cells, in the order of a north-up raster."""
    rng = np.random.default_rng(0)
    x, y = np.meshgrid(640_987.5 + 15 * np.arange(7), 5_100_097.5 - 15 * np.arange(5))
    return pd.DataFrame(
        {
            "x": x.ravel(),
            "y": y.ravel(),
            "n_rate": rng.uniform(0, 40, 35).round(2),
            "yield": rng.normal(50, 9, 35).round(3),
            "elev": rng.normal(1236, 2, 35).round(3),
        }
    )


@pytest.fixture
def load():
    def load(source, **changes):
        roles = {"outcome": "yield", "treatment": "n_rate", "features": ["elev"]}
        return load_units(source, **roles | changes)

    return load


@pytest.fixture
def assert_same():
    def assert_same(found, expected):
        found, expected = found.substrate, expected.substrate
        np.testing.assert_array_equal(found.coords, expected.coords)
        np.testing.assert_array_equal(found.columns.to_numpy(), expected.columns.to_numpy())
        assert (found.graph != expected.graph).nnz == 0
        assert found.cell_size == expected.cell_size

    return assert_same


@pytest.fixture
def empty_sets():
    """A table of sets for a source's rows, with nothing in them."""

    def make(table):
        sets = pd.DataFrame({"row": range(len(table.frame)), "refusal": "none made"})
        return sets.assign(dose=np.nan, prediction=np.nan, lower=np.nan, upper=np.nan)

    return make
