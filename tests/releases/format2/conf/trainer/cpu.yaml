# Any other argument of Lightning's Trainer may be added.
accelerator: cpu
devices: null # more than one starts that many processes; null is one, or a launcher's number
precision: ${oc.select:model.precision,32-true} # mixed precision applies to stages that train by gradient
progress_bar: null # null shows one in a terminal
tensorboard: false
