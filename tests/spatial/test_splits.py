import numpy as np
import pytest
from scipy.spatial.distance import cdist

from geodose import InputError, open_substrate
from geodose.spatial import graph as graphs
from geodose.spatial import splits
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Substrate, coarsen, with_rook_graph
from geodose.spatial.substrate_store import StoredSubstrate, write_substrate


@pytest.fixture(params=range(3))
def substrate(request):
    rng = np.random.default_rng(request.param)
    cells = np.indices((rng.integers(20, 50), 24)).reshape(2, -1).T
    cells = cells[rng.random(len(cells)) < 0.9]
    return Substrate.build(
        (cells + 0.5) * 90,
        {"value": rng.normal(size=len(cells))},
        site=np.where(cells[:, 1] < 12, "south", "north"),
        eligible=rng.random(len(cells)) < 0.95,
        cell_size=90.0,
    )


def test_queen_and_rook_graphs_match_distances_within_sites(substrate):
    distance = cdist(substrate.coords, substrate.coords) / 90
    allowed = (substrate.site[:, None] == substrate.site) & (distance > 0)
    np.testing.assert_array_equal(substrate.graph.toarray(), allowed & (distance < 1.5))
    rook = with_rook_graph(substrate).graph
    np.testing.assert_array_equal(rook.toarray(), allowed & (distance < 1.1))


@pytest.mark.parametrize("turn", [0, 0.25, 0.6])
def test_in_bands_only_calibration_and_test_touch(substrate, turn):
    roles = splits.band(substrate, turn)
    first, second = (roles[end] for end in graphs.edges(substrate.graph))
    mixed = (first != second) & (first > 0) & (second > 0)
    assert (np.minimum(first, second)[mixed] == Role.CALIBRATION).all()
    assert (roles[substrate.eligible] == Role.TEST).mean() == pytest.approx(0.2, abs=0.01)
    assert not roles[~substrate.eligible].any()


def test_blocks_are_compact_and_mixed_over_each_site(substrate):
    agreement = {}
    for split in (splits.blocks, splits.random):
        roles = split(substrate, np.random.default_rng(0))
        for site in (0, 1):
            shares = np.bincount(roles[substrate.eligible & (substrate.site == site)])[1:]
            np.testing.assert_allclose(
                shares / shares.sum(), list(splits.SHARES.values()), atol=0.06
            )
        first, second = graphs.edges(substrate.graph)
        agreement[split] = (roles[first] == roles[second]).mean()
    assert agreement[splits.blocks] > 1.6 * agreement[splits.random]


def test_a_site_that_is_left_out_only_tests(substrate):
    roles = splits.leave_site_out(substrate, 1)
    assert set(roles[substrate.site == 1]) == {Role.UNUSED, Role.TEST}
    assert Role.TEST not in roles[substrate.site == 0]


def test_coarse_cells_are_anchored_and_need_all_their_children(substrate):
    coarse = coarsen(substrate)
    assert (coarse.coords % 180 == 90).all()
    children = cdist(coarse.coords, substrate.coords, "chebyshev") < 90
    np.testing.assert_array_equal(coarse.eligible, ~(children & ~substrate.eligible).any(axis=1))
    means = children @ substrate.column("value") / children.sum(axis=1)
    np.testing.assert_allclose(coarse.column("value"), means)


def test_the_store_returns_what_was_written_and_notices_a_lost_chunk(substrate, tmp_path):
    path, units = tmp_path / "s.zarr", np.array([300, 5, 5, 77])
    write_substrate(substrate, path, chunk_size=50)
    stored, whole = StoredSubstrate(path), open_substrate(path)
    np.testing.assert_array_equal(
        stored.features(units, ["value"]), substrate.features(units, ["value"])
    )
    np.testing.assert_array_equal(stored.neighbours(units), substrate.neighbours(units))
    assert (whole.graph != substrate.graph).nnz == 0
    assert whole.site_names == ("north", "south")
    (path / "columns" / "c.1.0").unlink()
    with pytest.raises(InputError, match="damaged"):
        open_substrate(path)
    with pytest.raises(InputError, match="not a geodose substrate"):
        write_substrate(substrate, tmp_path)
