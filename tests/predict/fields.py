"""Made-up trials whose response is known."""

import numpy as np
import pandas as pd

LEVELS = [0.0, 50.0, 100.0, 150.0, 200.0]


def plateau(rate, soil):
    return 10 * (1 - np.exp(-rate / 70))


def nothing(rate, soil):
    return 0 * rate


def moving_peak(rate, soil):
    return -(((rate - 100 - 60 * np.tanh(soil)) / 40) ** 2)


def field(response, seed=0, side=24, plot=(3, 6), plot_noise=0.0, confounded=False):
    """Smooth land, a feature and noise. Doses come in plots, or follow the land."""
    rng = np.random.default_rng(seed)
    row, column = (axis.ravel() for axis in np.indices((side, side)))
    waves = rng.normal(0, 0.2, (30, 2)) @ [row, column] + rng.uniform(0, 2 * np.pi, (30, 1))
    smooth, soil = np.cos(waves).sum(axis=0) / np.sqrt(15), rng.normal(size=side**2)
    plot_of = np.unique(row // plot[0] * side + column // plot[1], return_inverse=True)[1]
    plots = plot_of.max() + 1
    rate = rng.permutation(np.resize(LEVELS, plots))[plot_of]
    if confounded:
        rate = 200 / (1 + np.exp(-smooth - rng.normal(size=side**2)))
    land = 50 + 3 * smooth + soil + rng.normal(size=side**2)
    land += rng.normal(0, plot_noise, plots)[plot_of]
    place = {"x": 500_000 + 10.0 * column, "y": 5e6 + 10.0 * row}
    return pd.DataFrame(place | {"soil": soil, "rate": rate, "crop": land + response(rate, soil)})
