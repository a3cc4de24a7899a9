# Train on one GPU.
defaults: [cpu, _self_]

accelerator: gpu # CUDA if available, else Apple's MPS
