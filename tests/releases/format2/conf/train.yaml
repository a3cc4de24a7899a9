defaults:
  - _self_
  - data: fsdd
  - features: mfcc
  - trainer: cpu
  - model: ar_hmm
  - objective: default
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

out: null # the run's folder; null makes a dated one under runs/
seed: 0
resume: false # take up the run in `out` where it stopped
ckpt_path: null # resume from this Lightning checkpoint
init_from: null # a checkpoint to start from; the stages that it has been through are skipped
trust: false # let `init_from` build classes that are not ours
stop_after: null # the name of the last stage to run
train_on_valid: false # once the weights are tuned, the last stage trains on validation speech too
report: ${oc.select:model.report,[]} # stages after which to test too
backend: null # cpu, tensor or triton; null lets the device decide
optimizer: null # of the stages that train by gradient; null is each objective's own
scheduler: null
scheduler_interval: epoch # or step

lexicon: null # a file; null takes the corpus's own, else CMUdict, else letters
grammar: auto # phrases, loop, unigram, bigram, trigram or an ARPA file
decoding: # null weights are chosen on validation data
  lm_weight: null
  penalty: null
  beam: null
  forward: null # true chooses words by the sum over their paths, not by the best one
test: # the condition of the test speech
  noise: null # car, white or an audio file
  snr: 10.0
  rate: 1.0 # the speaking rate
  alone: true # also test each clip without knowing its speaker

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S}
