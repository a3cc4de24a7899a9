# Train on the CPU. Any other argument of Lightning's Trainer may be added.
accelerator: cpu
devices: null # the number of processes; null is one, or as many as a launcher started
# Mixed precision applies only to stages that train by gradient.
precision: ${oc.select:model.precision,32-true}
progress_bar: null # null shows one only in a terminal
tensorboard: false # also log to the run's logs/tensorboard
