import dask.array as da
import napari_tv as tv

report = tv.restore_file("stack.tif", "rof.zarr", tv.ROF(), dtype="uint16")
print(report.recipe, report.converged, report.clipped)

series = da.random.default_rng(0).poisson(30, (1000, 256, 256), chunks=(10, 256, 256))
lazy = tv.restore_lazy(series, tv.ROF(), axes="TYX")
frame = lazy[500].compute()
