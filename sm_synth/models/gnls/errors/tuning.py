"""The constants of the error model that were chosen by simulation, each with its reason."""

#: What the covariances between one study's models are multiplied by, in the weights. Some
#: contrasts have almost no variance to first order, and must not rule the fit.
BETWEEN_MODELS_IN_WEIGHTS = 0.97
#: The same in QE, which need only allow for the second order, unless an adjuster is missing.
BETWEEN_MODELS_IN_TESTS = 0.9998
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
