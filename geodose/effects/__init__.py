"""Average effects of a dose, and prescriptions, from a regression on contrasts of neighbours.

The model for the outcome of a cell at place s, with covariates x, at dose a, is

    Y(a) = level(site) + baseline(x, s) + response(a, x, s) + field(s) + noise

`baseline` and `response` are linear in coefficients b that have Gaussian priors. `field` is a
Gaussian spatial field. M8 builds its prediction sets on the same regression.

`geodose response` takes these steps:

1. `curve_table.response_table` chooses the doses, with `doses`, and the cells to average over.
2. `model.EffectModel.of` fits the model once, in `regression.ResponseFit`:
   - `points.Scales` rescales the observed units;
   - `terms.Terms` gives the design matrix X, and the groups of terms that share a prior variance;
   - `regression.WhitenedRegression` fits the field, and b by generalised least squares.
3. `average.MeanCurve` fits b again, with a random effect for each trial plot and a curve for each
   zone, and takes a jackknife over spatial tiles.
4. `average.MeanCurve.effects` has the formula. The effect of dose a is c(a)' b, where c(a) is the
   cells' mean of the response terms at a, less that at the reference dose.
5. `estimates.Effects` turns its standard errors into intervals and a simultaneous band.
6. `model.EffectModel.level` gives the mean outcome at the reference, to which effects are added.

`geodose prescribe` starts in `prescription`, and shares steps 2 and 3. Then `policy.find_policy`
chooses each cell's dose, and estimates the gain by cross-validation in `policy.HeldOutCheck`.

Docstrings give the shape of an array by its axes, as in (point, term). A unit is an observed row, a
cell is a place with its covariates, and a point is a cell at one dose.
"""
