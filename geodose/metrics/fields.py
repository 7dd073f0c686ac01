"""What is kept of each query and method. All are float64, and NaN where they do not apply."""

from collections.abc import Mapping

import numpy as np

from geodose.arrays import Floats

QUERY_FIELDS = {
    "unit": "index of the target in the substrate",
    "row": "row of the target in the user's data, from 0",
    "site": "index of the target's site",
    "x": "planar coordinate of the target",
    "y": "planar coordinate of the target",
    "dose": "the realised dose",
    "aimed_dose": "the intervention's centre; NaN where doses are as observed",
    "outcome": "the outcome as measured",
    "latent_outcome": "the outcome before measurement error",
    "distance": "to the nearest calibration unit of the site, in unit spacings",
    "band": "quarter of the test units' rank along their site's axis, from 0",
    "dose_bin": "index of the dose's bin; atoms come last. If planted, of the asked dose",
    "cluster": "what the bootstrap resamples: a site if simulated, else a patch",
    "oracle_refuses": "1 where the true treatment model would fail the gates",
}
ANSWER_FIELDS = {
    "refusal": "0 where the set was returned, else a refusal code",
    "prediction": "the method's point prediction",
    "lower": "the set's lowest point",
    "upper": "the set's highest point",
    "components": "the number of intervals in the set",
    "width": "the set's total length within the domain",
    "vacuous": "1 where the set fills 99% of the domain",
    "covered": "1 where the set covers the outcome",
    "latent_covered": "1 where the set covers the latent outcome",
    "interval_score": "width, plus 2 / alpha times the distance from the outcome to the set",
    "pvalue": "the conformal p-value of the outcome",
}
DIAGNOSTIC_FIELDS = {
    "ess": "effective sample size of the calibration weights",
    "largest_weight": "the largest normalised calibration weight",
    "graph_safe_count": "calibration units that touch neither each other nor the target",
    "omitted_information": "N2's L, in nats",
    "omitted_is_exact": "0 where a wider neighbourhood stood in for the exact route in L",
    "true_laws": "1 where every model that the method used is the true one",
    "local_positivity": "g(a | u) / g(a): near 0 where cells like this never get this dose",
}
# Under a planted response, from methods that estimate effects. Format 1 ends before these.
EFFECT_FIELDS = {
    "effect_lower": "the interval of the targets' average effect of this dose against the lowest",
    "effect_upper": "that interval's upper end",
    "band_lower": "the band that covers the average effects of all asked doses at once",
    "band_upper": "that band's upper end",
    "prescribed": "1 where this is the dose that the method chose for the target",
    "gain_lower": "the interval of the targets' mean gain from their chosen doses",
    "gain_upper": "that interval's upper end",
}
# Under a planted response too. Format 2 ends before these.
FORMAT_3_FIELDS = {
    "warned": "1 where the method warned that its effects may be wrong",
    "expected_outcome": "the mean of the outcome, which effects are compared with",
}
FIELDS = QUERY_FIELDS | ANSWER_FIELDS | DIAGNOSTIC_FIELDS | EFFECT_FIELDS | FORMAT_3_FIELDS

# The fields that the table of sets shows.
ANSWER_NUMBERS = ("prediction", "lower", "upper", "width", "components", "local_positivity")
ANSWERS = (*ANSWER_NUMBERS, "refusal")


def expected_outcome(fields: Mapping[str, Floats]) -> Floats:
    """The field of that name. Earlier formats lack it, and there it equals the planted outcome."""
    stored = fields["expected_outcome"]
    return np.where(np.isnan(stored), fields["outcome"], stored)
