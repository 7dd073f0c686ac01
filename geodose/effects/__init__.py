"""Average effects of a dose, and prescriptions, from a regression on contrasts of neighbours.

The model for the outcome of a cell at place s, with covariates x, at dose a, is

    Y(a) = level(site) + baseline(x, s) + response(a, x, s) + field(s) + noise

`baseline` and `response` are linear in coefficients b that have Gaussian priors. `field` is a
Gaussian spatial field. M8 builds its prediction sets on the same regression.

`geodose response` takes these steps:

1. `model.EffectModel.of` fits the model once:
   - `trial.TrialData` chooses the units. Its `assignment.Assignment` finds the plots, strips or
     regions with `patches`, and the target rates with `rates`;
   - `points.Scales` rescales the units;
   - `terms.Terms` gives the design matrix X, and the groups of terms that share a prior variance;
   - `regression.WhitenedRegression` fits the field, and b by generalised least squares, with a
     random effect for each assignment unit;
   - `average.MeanCurve` fits b again for inference, and `linear_fit` takes a spatial jackknife;
   - `by_scale` estimates the effect at each spatial scale, and `checks` gives the warnings.
2. `curve_table.response_table` chooses the doses, with `doses`, and the cells to average over.
3. `average.MeanCurve.effects` has the formula. The effect of dose a is c(a)' b, where c(a) is the
   cells' mean of the response terms at a, less that at the reference dose.
4. `estimates.Effects` turns its standard errors into intervals and a simultaneous band.
5. `model.EffectModel.mean_outcome` gives the mean at the reference, to which effects are added.

`geodose prescribe` starts in `prescription`, and shares step 1. Then `policy.find_policy` chooses
each cell's dose, and varies it as far as the cross-validation in `policy.HeldOutCheck` confirms.

A table that is too small for all this, or has no coordinates, goes to `small_trial` instead, which
is an analysis of variance.

Docstrings give the shape of an array by its axes, as in (point, term). A unit is an observed row, a
cell is a place with its covariates, and a point is a cell at one dose.
"""
