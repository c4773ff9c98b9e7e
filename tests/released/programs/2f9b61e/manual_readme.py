import napari_tv as tv

stack = tv.read_image("stack.tif")
clean = tv.restore(stack.data, axes=stack.axes, spacing=stack.spacing).image
