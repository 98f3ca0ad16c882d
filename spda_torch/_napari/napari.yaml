name: spda-torch
display_name: SPDA
categories: ["Image Processing"]
contributions:
  commands:
    - id: spda-torch.widget
      title: Denoise photon counts
      python_name: spda_torch._napari.widget:DenoiseWidget
    - id: spda-torch.filaments
      title: Generate filaments
      python_name: spda_torch._napari.samples:filaments
    - id: spda-torch.time_lapse
      title: Generate a time lapse
      python_name: spda_torch._napari.samples:time_lapse
    - id: spda-torch.blurred_spots
      title: Generate blurred spots
      python_name: spda_torch._napari.samples:blurred_spots
  widgets:
    - command: spda-torch.widget
      display_name: Denoise
  sample_data:
    - command: spda-torch.filaments
      key: filaments
      display_name: Filaments
    - command: spda-torch.time_lapse
      key: time_lapse
      display_name: Time lapse from a camera
    - command: spda-torch.blurred_spots
      key: blurred_spots
      display_name: Blurred spots, with a PSF and a mask
