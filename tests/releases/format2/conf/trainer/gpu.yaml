defaults: [cpu, _self_]

accelerator: gpu # CUDA's, else Apple's
