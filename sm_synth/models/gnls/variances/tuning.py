"""The constants of the error model that were chosen by simulation, each with its reason."""

#: What the covariances between one study's models are multiplied by, in the weights. Some
#: contrasts have almost no variance to first order, and must not rule the fit.
BETWEEN_MODELS_IN_WEIGHTS = 0.97
#: QE need only allow for the second order, unless an adjuster is missing. There the multiple is 1
#: less this times ``1 / n`` of the study and of the reference, summed.
SECOND_ORDER_IN_TESTS = 0.5
#: The people in a study that does not say.
USUAL_SIZE = 1000
#: A printed variance beyond this multiple of its term's scale has an error of its own.
ALIKE_VARIANCES = 1.25
#: Logarithms of the sandwich over the classical variance of a binary outcome. The correction is
#: left out below the first, where it is mostly noise, and is whole above the second.
SANDWICH_MATTERS = (0.1, 0.2)

#: Events for each coefficient below which a study is noted, and below which it can be corrected.
FEW_EVENTS_NOTED, FEW_EVENTS_CORRECTED = 10, 20
#: The pooled small-sample bias, in standard errors, grows as the studies' coefficients over the
#: root of their events. Below this ratio the printed figures stand.
SMALL_SAMPLE_BIAS_MATTERS = 2.5
#: Logarithms of a small study's printed variance over that which its n implies. Below the first
#: the difference is taken as noise, and above the second as real.
PRINTED_VARIANCE_DIFFERS = (0.7, 1.4)

#: The quantiles at which a variable's spline has its knots: Harrell's choice for four.
KNOTS = (0.05, 0.35, 0.65, 0.95)
#: The least share that a level is taken to have in its SD. A level of 1% would otherwise have a
#: prior SD of 10 on the linear predictor, and the papers could say nothing of it.
RARE_LEVEL = 0.1
#: In standard deviations: how far out a row counts in a product.
PRODUCTS_CLIPPED_AT = 2.5
#: All the pairs of 12 variables. Products grow as the square, and each says little.
MOST_PRODUCTS = 66

# The adaptive fit's priors are on the linear predictor, for one SD of a covariate. A linear model
# measures them in residual SDs.

#: The SD of a slope, and the length of the slopes beyond which it grows in step with them.
SLOPE_SD, LARGE_SLOPES = 1.0, 2.0
#: Half-normal scales of the bends' and the products' SDs. Real effects are mostly linear.
BENDS, PRODUCTS = 0.15, 0.07
#: Half-Cauchy scales of how far the slopes of all studies, and of each, lie from the reference's.
SHARED_DEPARTURE, OWN_DEPARTURE = 0.3, 0.05
#: The chance that the first is 0. A small scale in its place would gain as much from papers that
#: agree, but cover less where they do not.
NOTHING_SHARED = 0.15
#: Those scales stop at this quantile, beyond which the studies say nothing anyway.
LARGEST_DEPARTURE = 0.995
#: The half-normal scale of the share by which a study's outcome or horizon multiplies its effects.
#: The studies share none of it: that would leave the size of all effects to the reference's events.
STRETCH = 0.15
#: The half-normal scale of the regression of a dropped variable on the others, all standardised.
CONFOUNDING = 0.25
#: Such a variable's effect for one SD, where a study does not print it.
USUAL_EFFECT = 0.3
#: The share of that prior that stays beside any number of donors, who may be unlike the reference.
DOUBT_OF_DONORS = 0.5
#: Up to so many rows, so many copies of each take a donor's values. Each count is a power of 2.
COPIES = ((2000, 8), (10_000, 4), (float("inf"), 2))
#: The half-normal scale of the spread of the studies' baselines, where they must give the model's.
BASELINES = 0.5
#: The chance that a study has a reversed coding or a wrong unit, and its variance in slopes' ones.
OUTLIER, OUTLIER_VARIANCE = 0.1, 2.0
