"""A large table's parts must mean what the whole table means."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor

from geodose import ConformalDoseRegressor, InputError
from geodose.api.sessions import session_for
from geodose.design.load import load_experiment
from geodose.engine.execution.scan import open_large, scan_large
from geodose.io.read.source import shape_of


@pytest.fixture
def frame(land):
    return land.to_dataframe().reset_index().dropna().reset_index(drop=True)


@pytest.fixture
def session():
    with session_for(None) as in_this_process:
        yield in_this_process


@pytest.fixture
def scan(limit, session, tmp_path, monkeypatch):
    monkeypatch.setattr("geodose.io.tiled.tiles.FIRST_ROWS", 500)

    def run(frame, zones=(), writing=None, **data):
        path = tmp_path / f"table-{len(list(tmp_path.iterdir()))}.parquet"
        frame.to_parquet(path, **writing or {})
        experiment = load_experiment({"name": "t"}, data={"path": path, "outcome": "crop", **data})
        return scan_large(open_large(experiment, path, zones), experiment, session)

    return run


def test_labels_are_labels_in_every_part(scan, frame):
    frame["cover"] = np.where(frame.index < 6100, "none", "clover")
    frame["field"] = np.select([frame.index < 3000, frame.index < 8400], ["1", "2"], "3a")
    found = scan(frame, features=["cover"], site="field")
    assert sum(found.counts.usable.values()) == len(frame)
    assert {"cover=none", "cover=clover", "field=3a"} <= set(found.units.features)


def test_a_small_zone_is_in_the_sample(scan, frame):
    frame["zone"] = (frame.index >= len(frame) - 40) * 1
    assert scan(frame, ("zone",)).units.table.frame["zone"].sum() == 40


def test_folders_are_categories_as_in_a_whole_read(scan, frame):
    found = scan(
        frame.assign(block=frame.index % 2),
        writing={"partition_cols": ["block"]},
        features=["block"],
    )
    assert found.tiled and "block=1" in found.units.features


def test_rows_that_share_places_keep_the_sample_bounded_or_are_read_whole(scan, frame):
    years = pd.concat([frame[:900]] * 20, ignore_index=True)
    assert 2000 <= len(scan(years).units.substrate) < 3200  # a patch of 256 places would add 5,120
    assert scan(pd.concat([frame[:90]] * 60, ignore_index=True)).tiled is None


def test_the_fingerprint_knows_the_order_of_the_rows_and_the_crs(scan, frame):
    far = frame.assign(x=frame["x"] + 1e5)
    orders = [pd.concat(parts, ignore_index=True) for parts in ([frame, far], [far, frame])]
    located = scan(orders[0], read={"crs": "EPSG:32613"})
    assert len({one.counts.fingerprint for one in (*map(scan, orders), located)}) == 3


def test_geoparquet_is_read_in_parts_if_its_geometry_is_wkb(frame, tmp_path):
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.points_from_xy(frame["x"], frame["y"], crs=32612)
    shapes, path = geopandas.GeoDataFrame(frame[["crop"]], geometry=points), tmp_path / "a.parquet"
    shapes.to_parquet(path, geometry_encoding="geoarrow")
    assert shape_of(path) is None
    shapes.to_parquet(path, row_group_size=1000)
    experiment = load_experiment({"name": "t"}, data={"path": path, "outcome": "crop"})
    part = open_large(experiment, path).read(range(1500, 2600))
    assert part.crs == "EPSG:32612"
    assert np.array_equal(part.frame[["x", "y", "crop"]], frame[["x", "y", "crop"]][1500:2600])


def test_stray_fixes_are_left_out_of_a_large_table(frame, scan):
    strays = frame[:3].assign(x=[0.0, 0.0, 9e6], y=[0.0, 0.0, 5e6])
    found = scan(pd.concat([frame, strays], ignore_index=True))
    assert found.counts.dropped == {"lying far from the land": 3}
    assert found.counts.observed == len(frame) and "(9000000, 5000000)" in found.units.notes[0]


def test_a_fix_at_zero_is_a_stray_even_beside_a_continent(frame, scan):
    wide = frame.rename(columns={"x": "longitude", "y": "latitude"})
    wide["longitude"] = 10 + (frame["x"] - frame["x"].min()) / 100
    wide["latitude"] = 35 + (frame["y"] - frame["y"].min()) / 100
    found = scan(pd.concat([wide, wide[:2].assign(longitude=0.0, latitude=0.0)]))
    assert found.counts.dropped == {"lying far from the land": 2}


def test_a_large_table_keeps_its_gaps_when_asked(frame, scan):
    frame = frame.assign(
        soil=frame["soil"].mask(frame.index % 3 == 0), kind=np.resize(["a", "b", None], len(frame))
    )
    found = scan(frame, features=["soil", "kind"], keep_gaps=True)
    tile = found.tiled.tiles.read(0).table
    assert not found.counts.dropped and len(found.tiled.encoding.rows(tile).row) == len(tile.frame)


def test_assignment_units_come_with_the_sample_and_do_not_change_it(limit, frame, tmp_path):
    number = frame.index // 4  # more units than a column of zones may have
    frame["plot"] = np.where(number < 1500, number.astype(str), "p" + number.astype(str))
    frame.loc[frame.index % 9 == 0, "plot"] = None
    path = tmp_path / "plots.parquet"
    frame.to_parquet(path)

    def fitted(**design):
        model = ConformalDoseRegressor(DummyRegressor(), features=["soil"], method="M1", **design)
        return model.fit(path, "crop")._analysis

    told = fitted(assignment_unit="plot")
    plain = fitted()
    assert told.scan.counts.fingerprint == plain.scan.counts.fingerprint
    rows = told.model.whole.sample.substrate.row
    assert len(rows) < len(frame) / 2 and np.array_equal(rows, plain.model.substrate.row)
    expected, _ = pd.factorize(frame["plot"][rows], sort=True)
    np.testing.assert_array_equal(told.design.assignment_unit, expected)
    with pytest.raises(InputError, match="`headland` needs every cell"):
        fitted(headland=30)
