accelerator: cpu
precision: 32-true # bf16-mixed applies to stages that train by gradient
progress_bar: null # null shows one in a terminal
tensorboard: false
