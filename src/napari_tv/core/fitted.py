"""The fitted constants of Adaptive. ``benchmarks/fit.py`` finds them,
but for the last two groups, which were swept against ``benchmarks/deconvolution.py``.

They are read as ``fitted.NAME`` at each use, so that the script can try others.
"""

# Adaptive, fitted on white noise.
PILOT_WEIGHT = 1.83  # Of ROF's usual weight.
FIRST_RESIDUAL = 1.0  # The share of the noise that is left in for the first matching,
SECOND_RESIDUAL = 0.2  # and for the second.
FIRST_DATA = 0.0786  # The first rule: see ``kernels.groups.Rule``.
FIRST_PILOT = 0.125
FIRST_QUARTIC = 2.85
LARGE_PILOT = 0.99  # The second rule, for large and for small blocks.
SMALL_PILOT = 0.5
SECOND_LINEAR = 0.76
SMALL_IMPORTANCE = 0.14  # What small blocks count beside large ones.
EXTRAPOLATION = 0.13  # The result goes this much beyond the second estimate, away from the first.
PILOT_FRACTION = 0.0274  # In the result.
PHOTON_TAILS = 0.37  # A few photons' noise counts this much more, for its long tail.
PROCESSED_COLOUR = 1.7  # A camera's processed noise is uneven, and its variance counts this many
# times. It gave the least error on the simulated cameras of ``training/``.
LONE_PHOTON = 0.1  # Added to the variance, in squared photons. Swept on sparse simulated counts.
COARSE_BLUR = 2.7  # Of the coarse level's correction, in its own pixels.
FAINT_DETAIL = 0.05  # Detail below this share of the noise level is dropped.

# Adaptive under correlated noise, fitted on simulated noise and on every other real image.
RESIDUAL_FALL = 1.35  # The grain is divided by the noise's peak power to this power.
DATA_FALL = 0.405  # Likewise for the first rule's own term.

# Adaptive with a PSF, fitted on simulated blurs.
DAMPING = 0.0444  # Of the inverse, for each unit of the pilot's weight.
INVERTED_NOISE = 1.5  # The inverted noise counts this many times,
DESTROYED_NOISE = 0.37  # and this share of its mean is added at every frequency.
PILOT_KEPT = 0.338  # The pilot's share in the guide.


# Adaptive with a wide PSF, fitted on simulated widefield stacks.
HAZY_WEIGHT = 0.009  # The pilot's weight, for each unit of noise over light.
HAZY_EDGE = 1.3  # A gradient below this share of the intensity is a slope, not an edge.
HAZY_DAMPING = 0.7  # Of the inverse, as a share of the PSF's energy.
HAZY_PILOT_KEPT = 0.3  # The pilot's share in the result.


# Every model with a PSF, fitted on every other shaken photograph.
PSF_ERROR = 0.38  # The noise that stands for it, as a share of the mean gradient.
