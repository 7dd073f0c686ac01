import io

import numpy as np
import pandas as pd
import pytest

from geodose import InputError, Refusal, plot_map, plot_response, plot_support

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
