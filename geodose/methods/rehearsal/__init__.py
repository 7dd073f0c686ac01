"""M8, the default method, whose public name is "rehearsal". docs/m8.md derives it.

An outcome is modelled as its site's level, plus the response, plus the baseline, plus noise. The
response is the part that depends on the dose. The baseline depends only on place and features.

1. `geodose.effects.regression` estimates the response, from contrasts between neighbours.
2. `base_learners` predicts the baseline in up to three ways, each a trend plus kriging. The
   kriging's covariance is in `residual_field`, and has a random slope if the data show one.
3. `cross_validation` holds out observed units as targets would be, and predicts them. Their errors
   give the weights by which the base learners are stacked.
4. `half_widths` learns from the same errors how far a set extends on each side of the prediction.
5. `method` joins these steps, and multiplies the half-widths by a weighted conformal quantile.
"""
