# Train in several processes, started by torchrun, srun or trainer.devices=N.
defaults: [cpu, _self_]

accelerator: auto # one GPU for each process if there are any, else the CPU
devices: auto # without a launcher, use all the GPUs
