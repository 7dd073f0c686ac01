import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import Normalize, to_hex
from matplotlib.figure import Figure

from geodose import InputError, Refusal, plot_map, plot_response, plot_support
from geodose.plots.maps import ColourScale, paint

ODD = r"$\cost$ a $ha"  # not valid as mathtext


def drawn(figure):
    figure.savefig(io.BytesIO(), dpi=30)
    return figure


def test_a_lattice_is_drawn_cell_for_cell(field, regressor):
    field = field.rename(columns={"rate": ODD, "crop": f"{ODD}$ yield"})
    model = regressor(treatment=ODD, method="M1").fit(field, f"{ODD}$ yield")
    sets = model.predict_sets(field, doses=[8, 12, 90])
    panel = drawn(plot_map(sets)).axes[1]
    assert panel.get_title() == f"{ODD} = 12"
    np.testing.assert_allclose(panel.images[-1].get_array().ravel(), sets["prediction"][1::3])

    legend = drawn(plot_response(sets, 5)).legends[0]
    assert legend.get_texts()[-1].get_text() == Refusal.BEYOND_DATA.sentence
    shares = drawn(plot_support(sets, field[ODD])).axes[1].lines[0]
    assert shares.get_xydata().tolist() == [[8, 1], [12, 1], [90, 0]]


def test_scattered_sets_read_back_from_csv(field, regressor):
    field[["x", "y"]] += np.random.default_rng(0).uniform(-5, 5, (len(field), 2))
    field.loc[3, "soil"] = field.loc[4, "x"] = np.nan
    sets = regressor(method="M1").fit(field, "crop").predict_sets(field, dose=10)
    sets = pd.read_csv(io.StringIO(sets.to_csv(index=False)))
    figure = drawn(plot_map(sets, "refusal"))
    assert figure.axes[0].collections[-1].get_array().sum() == 1
    assert "missing soil" in figure.legends[0].get_texts()[1].get_text()
    with pytest.raises(InputError, match="Did you mean 'width'"):
        plot_map(sets, "widht")
    with pytest.raises(InputError, match="no row 999"):
        plot_response(sets, 999)


def test_a_dataset_without_a_treatment(field, regressor):
    cube = field.set_index(["y", "x"]).to_xarray()
    sets = regressor(treatment=None, method="M1").fit(cube, "crop").predict_sets(cube)
    image = drawn(plot_map(sets, "width")).axes[0].images[-1]
    np.testing.assert_allclose(image.get_array(), sets["width"])
    with pytest.raises(InputError, match="no doses"):
        plot_response(sets, 0)


def test_extrapolation_is_mapped_by_reason_and_may_be_absent(field, regressor):
    sets = regressor(method="M1").fit(field, "crop").predict_sets(field, dose=10)
    reasons = np.array(["", "", "far away", "soil too high"])[np.arange(len(sets)) % 4]
    flagged = pd.read_csv(io.StringIO(sets.assign(extrapolation=reasons).to_csv(index=False)))
    figure = plot_map(flagged, "extrapolation")
    legend, image = figure.legends[0], figure.axes[0].images[-1]
    label_of = {
        to_hex(patch.get_facecolor()): text.get_text()
        for patch, text in zip(legend.get_patches(), legend.get_texts(), strict=True)
    }
    shown = [label_of[to_hex(colour)] for colour in image.to_rgba(image.get_array()).reshape(-1, 4)]
    assert shown == [reason or "not flagged as extrapolation" for reason in reasons]

    earlier = sets.drop(columns="extrapolation", errors="ignore")
    assert plot_map(earlier).axes[0].images
    (label,) = plot_map(earlier, "extrapolation").legends[0].get_texts()
    assert label.get_text() == "not checked for extrapolation"


def test_a_thinned_map_keeps_a_lone_value_in_its_place():
    points = 30.0 * np.indices((1500, 6)).reshape(2, -1).T + [500, 900]
    values = np.where((points == [30_500, 900]).all(axis=1), 7.0, np.nan)
    scale = ColourScale("viridis", Normalize())
    image = paint(Figure().subplots(), points, values, scale, cell_size=30, thin=True)
    assert image.get_array().shape == (2, 500)
    assert image.get_extent() == pytest.approx([485, 45_485, 885, 1065])
    assert image.get_array().count() == 1 and image.get_array()[0, 1000 // 3] == 7


def test_flagged_cells_and_cells_far_apart():
    points = np.array([[0.0, 0.0], [3.0, 0.0], [3e5, 3e5]])  # an image would have 10^10 pixels
    axes = Figure().subplots()
    scale = ColourScale("viridis", Normalize(), missing="#111111", flagged="#222222")
    flagged = np.array([False, True, False])
    dots = paint(axes, points, np.array([np.nan, 1, 2]), scale, flagged=flagged, cell_size=3)
    background = axes.collections[0]
    colours = [to_hex(colour) for colour in background.to_rgba(background.get_array())]
    assert colours[:2] == ["#111111", "#222222"]
    assert not axes.images and dots.get_array().compressed().tolist() == [2]
