"""TIFF, through tifffile: plain, ImageJ, OME, Micro-Manager, LSM, MetaMorph and ScanImage."""
