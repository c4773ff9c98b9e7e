from napari_tv.cli import main

raise SystemExit(main())
