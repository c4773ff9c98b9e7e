"""TIFF in its plain, ImageJ, OME, Micro-Manager and Zeiss LSM forms, through tifffile."""
