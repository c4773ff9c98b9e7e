"""The fitted constants of Adaptive. ``benchmarks/fit.py`` finds them, unless a heading says
otherwise. They are read as ``fitted.NAME`` at each use, so that the script can try other values.
"""

# Fitted on white noise. ``models.adaptive.denoising`` has the steps that these belong to.
PILOT_WEIGHT = 1.83  # The pilot's weight, over the automatic weight of ROF.
SECOND_RESIDUAL = 0.2  # The second pass's ``residual_fraction``: see ``shrinkage.Pass``.
FIRST_DATA = 0.0786  # The fields of the first pass's gain: see ``kernels.groups.Rule``.
FIRST_PILOT = 0.125
FIRST_QUARTIC = 2.85
LARGE_PILOT = 0.99  # Those of the second pass's gain, for large and for small blocks.
SMALL_PILOT = 0.5
SECOND_LINEAR = 0.76
SMALL_IMPORTANCE = 0.14  # The weight of a small block's estimate, over that of a large one's.
EXTRAPOLATION = 0.13  # How far the result goes beyond the second estimate, away from the first.
PILOT_FRACTION = 0.0274  # How far the result goes toward the pilot.
COARSE_BLUR = 2.7  # The Gaussian that picks a binned result's low frequencies, in its own pixels.
FAINT_DETAIL = 0.05  # Detail below this fraction of the noise level is faded out.

# Fitted on simulated noise and on every other real picture. P is the noise's power at low
# frequencies over its mean power, which is 1 for white noise.
DATA_FALL = 0.405  # FIRST_DATA is divided by P to this power.
PHOTON_TAILS = 0.37  # The variance of one photon's noise is raised by this fraction, for its tail.

# Each swept alone, on simulated sparse counts and on the simulated cameras of ``training/``.
LONE_PHOTON = 0.1  # Added to the variance, in squared photons.
PROCESSED_COLOUR = 1.7  # The factor on the variance of a colour camera's noise, which is uneven.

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
