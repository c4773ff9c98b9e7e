"""Motion-compensated averaging of a movie's frames, for ``Adaptive(temporal=True)``.

Each frame is averaged with its neighbours in time, wherever they show the same scene. The default
model then restores that mean as it would a single image, with the noise that is left at each pixel.
This is the align-and-merge scheme of burst photography (Hasinoff et al., 2016). That paper merges
by a Wiener filter in the Fourier domain, whereas the weights here come from χ² tests in space.

In the order in which the data pass through them, the modules are:

- ``movie`` decides which frames are merged, and keeps those that are still needed.
- ``frames`` holds one frame in units of its noise.
- ``motion`` estimates the motion between two frames by block matching, and warps a frame.
- ``agreement`` matches the brightness of two frames, and tests whether the rest is noise.
- ``merging`` takes the weighted mean.
- ``registration`` moves the mean back to the positions that its own frame recorded.
- ``solver`` denoises or deblurs the mean.

``pyramid`` has the changes of resolution that they all use.

References
----------
S. W. Hasinoff et al., "Burst photography for high dynamic range and low-light imaging on mobile
cameras", ACM Transactions on Graphics 35 (2016).
"""
