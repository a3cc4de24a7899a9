# torchrun --nproc-per-node=2 train.py trainer=ddp
defaults: [cpu, _self_]

accelerator: auto # a GPU for each process if there are any
