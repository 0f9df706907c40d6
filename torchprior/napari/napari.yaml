name: torchprior
display_name: torchprior
categories: [Image Processing, Measurement]
contributions:
  commands:
    - id: torchprior.read
      title: Open an input or a result of torchprior
      python_name: torchprior.napari.reader:get_reader
    - id: torchprior.reconstruct
      title: Reconstruct with error bars
      python_name: torchprior.napari.widget:Reconstruct
  readers:
    - command: torchprior.read
      filename_patterns: [
        "*.png", "*.jpg", "*.jpeg", "*.webp", "*.bmp", "*.tif", "*.tiff", "*.btf", "*.tf8",
        "*.pgm", "*.ppm", "*.pnm", "*.jp2", "*.j2k", "*.npy", "*.npz", "*.csv", "*.tsv",
        "*.txt", "*.dat", "*.mat", "*.h5", "*.hdf5", "*.hdf", "*.mrd", "*.nxs", "*.nx",
        "*.cfl", "*.hdr", "*.nii", "*.nii.gz", "*.dcm", "*.dicom", "*.ima", "*.mrc",
        "*.mrcs", "*.rec", "*.map", "*.mrc.gz", "*.map.gz", "*.st", "*.ali", "*.zarr",
        "*.czi", "*.nd2", "*.lif", "*.dng", "*.nef", "*.nrw", "*.cr2", "*.cr3", "*.arw",
        "*.orf", "*.rw2", "*.pef", "*.raf", "*.srw", "*.fits", "*.fit", "*.fts",
        "*.fits.gz", "*.fits.fz"
      ]
      accepts_directories: true
  widgets:
    - command: torchprior.reconstruct
      display_name: Reconstruct
