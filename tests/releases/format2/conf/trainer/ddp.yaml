# For torchrun, srun, or trainer.devices=N.
defaults: [cpu, _self_]

accelerator: auto # a GPU for each process if there are any
devices: auto # without a launcher, all the GPUs
