"""Tables as people keep them: with units, per cent signs, dates, shapes as text and stray fixes."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401 (adds the .rio accessor)
import shapely

from geodose import InputError
from geodose.io.columns import as_feature
from geodose.io.encoding import Encoding
from geodose.io.read.source import ReadOptions, read_table
from geodose.io.write.sets import write_sets


def as_points(field, crs=32612):
    return geopandas.GeoSeries.from_xy(field["x"], field["y"], crs=crs)


def said(units):
    return " ".join(units.notes)


@pytest.mark.parametrize(
    "name", ["t.fgb", "t.gdb", "t.gml", "t.kml", "t.geojsonl", "t.tab", "t.jml"]
)
def test_any_vector_format(name, field, tmp_path, load):
    shapes = as_points(field).to_crs(4326)
    geopandas.GeoDataFrame(field.drop(columns=["x", "y"]), geometry=shapes).to_file(
        tmp_path / name,
        driver={"t.gdb": "OpenFileGDB", "t.jml": "JML", "t.kml": "LIBKML"}.get(name),
    )
    units = load(tmp_path / name)
    found = units.table.frame.sort_values("yield")
    expected = field.assign(x=shapes.x, y=shapes.y).sort_values("yield")
    np.testing.assert_allclose(found[list(field)].astype(float), expected, atol=1e-5)
    assert units.place.in_degrees


@pytest.mark.parametrize(("name", "driver"), [("elev.asc", "AAIGrid"), ("elev.img", "HFA")])
def test_the_images_of_a_substrate_are_tables_too(name, driver, field, tmp_path):
    band = field.set_index(["y", "x"]).to_xarray()["elev"].sortby("y", ascending=False)
    band.rio.write_crs(32612).rio.to_raster(tmp_path / name, driver=driver)
    np.testing.assert_allclose(
        read_table(tmp_path / name).frame, field[["x", "y", "elev"]], atol=1e-3
    )


@pytest.mark.parametrize(
    ("spell", "crs"),
    [
        (shapely.to_wkt, None),
        (lambda shapes: "SRID=32612;" + shapely.to_wkt(shapes), "EPSG:32612"),
        (lambda shapes: shapely.to_wkt(shapely.buffer(shapes, 7.5, cap_style="square")), None),
        (shapely.to_geojson, None),
        (
            lambda s: shapely.to_wkb(shapely.set_srid(s, 32612), True, include_srid=True),
            "EPSG:32612",
        ),
    ],
)
def test_shapes_as_text(spell, crs, field, tmp_path, load, assert_same):
    text = field.drop(columns=["x", "y"]).assign(shape=spell(as_points(field).to_numpy()))
    text.to_csv(tmp_path / "t.csv", index=False)
    assert_same(units := load(tmp_path / "t.csv"), load(field))
    assert units.place.crs == crs


def test_a_broken_shape_is_named(field, load):
    text = field.drop(columns=["x", "y"]).assign(wkt=as_points(field).to_wkt())
    text.loc[4, "wkt"] = "POINT (640"
    units = load(text)
    assert units.dropped.index.tolist() == [4] and "the first in data row 5" in said(units)


def test_the_geometry_keeps_its_crs_beside_other_coordinates(field, tmp_path, empty_sets):
    own = field.rename(columns={"x": "easting", "y": "northing"})
    geopandas.GeoDataFrame(own, geometry=as_points(field).to_crs(4326)).to_file(tmp_path / "t.gpkg")
    table = read_table(tmp_path / "t.gpkg", ReadOptions(crs="EPSG:32612"))
    for name in ("sets.gpkg", "sets.tif"):
        write_sets(empty_sets(table), table, tmp_path / name, ["easting", "northing"])
    written = geopandas.read_file(tmp_path / "sets.gpkg").to_crs(32612)
    np.testing.assert_allclose(written.geometry.x, field["x"], atol=1e-3)
    assert read_table(tmp_path / "sets.tif").crs == "EPSG:32612"


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_row_of_units(suffix, field, tmp_path, load, assert_same):
    units = pd.DataFrame([["m", "m", "(kg/ha)", "t/ha", ""]], columns=field.columns)
    both, path = pd.concat([units, field]), tmp_path / f"t.{suffix}"
    (both.to_csv if suffix == "csv" else both.to_excel)(path, index=False)
    assert_same(found := load(path), load(field))
    assert "line 2, which holds units" in said(found)


@pytest.mark.parametrize("label", [None, False])
@pytest.mark.parametrize("names", ["{}", "plot {}"])
def test_row_names(label, names, field, tmp_path, load, assert_same):
    field.rename(index=names.format).to_csv(tmp_path / "t.csv", index_label=label)
    assert_same(found := load(tmp_path / "t.csv"), load(field))
    assert "the rows' names" in said(found)


def test_a_header_that_lacks_its_last_name_shifts_no_column(field, tmp_path):
    rows = field.to_csv(header=False)
    (tmp_path / "t.csv").write_text(f"plot,x,y,n_rate,yield\n{rows}")
    with pytest.raises(InputError, match="found 6 cell"):
        read_table(tmp_path / "t.csv")


def test_per_cent_signs_must_be_on_every_value(field, tmp_path, load, assert_same):
    marked = field.assign(elev=field["elev"].map("{} %".format))
    marked.to_csv(tmp_path / "t.csv", index=False)
    for source in (marked, tmp_path / "t.csv"):
        assert_same(found := load(source), load(field))
        assert "% signs in 'elev'" in said(found)
    marked.loc[3, "elev"] = "0.15"
    with pytest.raises(InputError, match="not a number"):
        load(marked)


def test_a_sheet_of_notes_is_passed_over_but_a_second_table_is_not(field, tmp_path, load):
    with pd.ExcelWriter(path := tmp_path / "t.xlsx") as book:
        pd.DataFrame({"About": ["Sown in", 2023]}).to_excel(book, sheet_name="Read me", index=False)
        field.to_excel(book, sheet_name="Data", index=False)
    assert "passed over 'Read me'" in said(load(path))
    with pd.ExcelWriter(path, mode="a") as book:
        field.to_excel(book, sheet_name="More", index=False)
    with pytest.raises(InputError, match="several sheets"):
        load(path)


def test_without_a_header_columns_go_by_position(field, tmp_path, load, assert_same):
    field.assign(crop="CORN").to_csv(path := tmp_path / "t.txt", index=False, header=False)
    with pytest.raises(InputError, match=r"has no header.*--no-header"):
        load(path)
    roles = {"coords": ["1", "2"], "treatment": "3", "outcome": "4", "features": ["5"]}
    assert_same(load(path, **roles, options=ReadOptions(header=False)), load(field))


def test_years_for_names_are_a_header(field, tmp_path):
    field.set_axis(["x", "y", 2019, 2020, 2021], axis=1).to_csv(tmp_path / "t.csv", index=False)
    assert list(read_table(tmp_path / "t.csv").frame) == ["x", "y", "2019", "2020", "2021"]


DATED = {
    "t.csv": lambda frame, path: frame.to_csv(path),
    "day.csv": lambda frame, path: frame.to_csv(path, date_format="%d/%m/%Y"),
    "month.csv": lambda frame, path: frame.to_csv(path, date_format="%m/%d/%Y %I:%M %p"),
    "words.csv": lambda frame, path: frame.to_csv(path, date_format="%d %b %Y 00:00 UTC"),
    "zoned.csv": lambda frame, path: frame.to_csv(path, date_format="%Y-%m-%dT02:00:00+02:00"),
    "t.xlsx": lambda frame, path: frame.to_excel(path),
    "t.parquet": lambda frame, path: frame.to_parquet(path),
    "days.parquet": lambda frame, path: frame.assign(sown=frame["sown"].dt.date).to_parquet(path),
    "t.nc": lambda frame, path: frame.to_xarray().to_netcdf(path),
    "t.gpkg": lambda frame, path: geopandas.GeoDataFrame(frame, geometry=as_points(frame)).to_file(
        path
    ),
}


@pytest.mark.parametrize("name", DATED)
def test_a_date_is_a_number_of_days(name, field, tmp_path):
    days = np.where(np.arange(35) == 6, np.nan, 19_448 + np.arange(35))
    DATED[name](field.assign(sown=pd.to_datetime(days, unit="D")), tmp_path / name)
    np.testing.assert_array_equal(as_feature(read_table(tmp_path / name), "sown"), days)


@pytest.mark.parametrize(
    ("dates", "message"),
    [(["01/02/2024", "03/04/2024"], "day or the month"), (["2024-02-01", "2024-02-30"], "row 2")],
)
def test_a_doubtful_date_is_refused(dates, message):
    with pytest.raises(InputError, match=message):
        as_feature(read_table(pd.DataFrame({"sown": dates})), "sown")


def test_the_year_9999_and_codes_with_dots_are_no_trouble():
    never = np.array(["1970-01-02", "9999-12-31"], "datetime64[s]")
    table = read_table(pd.DataFrame({"until": never, "parcel": ["1.1.1001", "1.2.1001"]}))
    assert as_feature(table, "until").tolist() == [1, 2_932_896]
    with pytest.raises(InputError, match="not a number"):
        as_feature(table, "parcel")


def test_a_site_on_the_prime_meridian_is_no_stray(field, load):
    here = field.assign(
        x=-3 + (field["x"] - field["x"].min()) / 1e6, y=52 + field["y"] % 1000 / 1e6
    )
    land = pd.concat([here.assign(y=here["y"] + n / 1e4, farm="a") for n in range(8)])
    both = pd.concat([land, here[:14].assign(x=here["x"] + 3, farm="b")])
    assert load(both, site="farm", options=ReadOptions(crs="EPSG:4326")).dropped.empty


@pytest.mark.parametrize("crs", [32612, 4326])
@pytest.mark.parametrize("fault", ["zeros", "many zeros", "lost sign"])
def test_stray_fixes_are_named_and_change_nothing(crs, fault, field, load, assert_same):
    shapes = as_points(field).to_crs(crs)
    field, options = field.assign(x=shapes.x, y=shapes.y), ReadOptions(crs=f"EPSG:{crs}")
    strays = field[: 15 if fault == "many zeros" else 2]
    strays = strays.assign(y=-strays["y"]) if fault == "lost sign" else strays.assign(x=0.0, y=0.0)
    both = pd.concat([field, strays], ignore_index=True)
    assert_same(found := load(both, options=options), load(field, options=options))
    assert "data row 36 at" in said(found) and np.isnan(found.place.values[35:]).all()
    kept = load(both, options=options.model_copy(update={"keep_strays": True}))
    assert len(kept.substrate) == len(both)


def test_far_land_is_no_stray(field, load):
    """A second field, a site of its own, and a place that is only asked about."""
    land = pd.concat([field.assign(x=field["x"] + 105 * n) for n in range(5)]).assign(farm="a")
    far = [
        field[:12].assign(y=field["y"] + 1e5, farm="a"),
        field[:2].assign(y=field["y"] - 1e5, farm="b"),
        field[:1].assign(x=field["x"] + 1e5, farm="a", **{"yield": np.nan}),
    ]
    assert load(pd.concat([land, *far]), site="farm", keep_unobserved=True).dropped.empty


def test_gaps_in_features_are_filled_alike_in_new_rows(field, load):
    field = field.assign(soil=["clay", "loam", None, "clay", "loam"] * 7)
    field.loc[::2, "elev"] = np.nan
    assert "--keep-gaps" in said(load(field, features=["elev", "soil"]))
    units = load(field, features=["elev", "soil"], keep_gaps=True)
    columns = units.substrate.columns.set_axis(units.substrate.row).sort_index()
    assert columns["elev"].equals(field["elev"].fillna(field["elev"].median()))
    assert (columns["elev (missing)"] == field["elev"].isna()).all()
    again = Encoding.of(units).rows(read_table(field[:4]))
    np.testing.assert_array_equal(again.features, columns[list(units.features)][:4])
