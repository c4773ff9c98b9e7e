name: napari-tv
display_name: Total variation
categories: [Image Processing, IO]
contributions:
  commands:
    - id: napari-tv.Adaptive
      title: "Restore: automatic"
      python_name: napari_tv.widgets.restore:AdaptiveWidget
    - id: napari-tv.ROF
      title: "ROF: total variation"
      python_name: napari_tv.widgets.restore:ROFWidget
    - id: napari-tv.TGV
      title: "TGV: edges without staircases"
      python_name: napari_tv.widgets.restore:TGVWidget
    - id: napari-tv.SecondOrderTV
      title: "Second-order TV"
      python_name: napari_tv.widgets.restore:SecondOrderTVWidget
    - id: napari-tv.RelaxedTV
      title: "Relaxed TV (Jalalzai–Chambolle)"
      python_name: napari_tv.widgets.restore:RelaxedTVWidget
    - id: napari-tv.HalfQuadratic
      title: "Half-quadratic (Aubert–Vese)"
      python_name: napari_tv.widgets.restore:HalfQuadraticWidget
    - id: napari-tv.PacketTV
      title: "Packet TV: keeps texture (Malgouyres)"
      python_name: napari_tv.widgets.restore:PacketTVWidget
    - id: napari-tv.PacketThreshold
      title: "Packet thresholding"
      python_name: napari_tv.widgets.restore:PacketThresholdWidget
    - id: napari-tv.RichardsonLucy
      title: "Richardson–Lucy with TV"
      python_name: napari_tv.widgets.restore:RichardsonLucyWidget
    - id: napari-tv.degrade
      title: "Degrade: add blur and noise"
      python_name: napari_tv.widgets.degrade:DegradeWidget
    - id: napari-tv.photograph
      title: Noisy photograph
      python_name: napari_tv.viewer.samples:photograph
    - id: napari-tv.colour
      title: Noisy colour photograph
      python_name: napari_tv.viewer.samples:colour
    - id: napari-tv.stack
      title: Noisy 3-D stack
      python_name: napari_tv.viewer.samples:stack
    - id: napari-tv.read
      title: Open a microscope's file
      python_name: napari_tv.viewer.opening:get_reader
    - id: napari-tv.write_images
      title: Save with axes, sizes and recipe
      python_name: napari_tv.viewer.saving:write_images
    - id: napari-tv.write_folder
      title: Save to a folder, with axes, sizes and recipes
      python_name: napari_tv.viewer.saving:write_folder
  readers:
    - command: napari-tv.read
      accepts_directories: false
      filename_patterns:
        [
          "*.nd2", "*.czi", "*.lif", "*.ims", "*.h5", "*.hdf5", "*.hdf", "*.dv", "*.r3d",
          "*.mrc", "*.mrcs", "*.rec", "*.map", "*.ccp4", "*.st", "*.ali", "*.ome", "*.apng",
        ]
  writers:
    - command: napari-tv.write_images
      display_name: with axes, sizes and recipe
      layer_types: ["image+"]
      filename_extensions:
        [".tif", ".tiff", ".ome.tif", ".ome.tiff", ".zarr", ".ome.zarr", ".png", ".jpg", ".jpeg"]
    - command: napari-tv.write_folder
      display_name: folder, with axes, sizes and recipes
      layer_types: ["image*", "labels*", "points*", "shapes*", "vectors*"]
  widgets:
    - command: napari-tv.Adaptive
      display_name: "Restore: automatic"
    - command: napari-tv.ROF
      display_name: "ROF: total variation"
    - command: napari-tv.TGV
      display_name: "TGV: edges without staircases"
    - command: napari-tv.SecondOrderTV
      display_name: "Second-order TV"
    - command: napari-tv.RelaxedTV
      display_name: "Relaxed TV (Jalalzai–Chambolle)"
    - command: napari-tv.HalfQuadratic
      display_name: "Half-quadratic (Aubert–Vese)"
    - command: napari-tv.PacketTV
      display_name: "Packet TV: keeps texture (Malgouyres)"
    - command: napari-tv.PacketThreshold
      display_name: "Packet thresholding"
    - command: napari-tv.RichardsonLucy
      display_name: "Richardson–Lucy with TV"
    - command: napari-tv.degrade
      display_name: "Degrade: add blur and noise"
  menus:
    napari/layers/filter:
      - command: napari-tv.Adaptive
      - command: napari-tv.ROF
      - command: napari-tv.TGV
      - command: napari-tv.SecondOrderTV
      - command: napari-tv.RelaxedTV
      - command: napari-tv.HalfQuadratic
      - command: napari-tv.PacketTV
      - command: napari-tv.PacketThreshold
      - command: napari-tv.RichardsonLucy
      - command: napari-tv.degrade
  sample_data:
    - command: napari-tv.photograph
      key: photograph
      display_name: Noisy photograph
    - command: napari-tv.colour
      key: colour
      display_name: Noisy colour photograph
    - command: napari-tv.stack
      key: stack
      display_name: Noisy 3-D stack
