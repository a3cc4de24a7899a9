# The top-level config of a training run. Choose one file from each group below, and override any
# key: python train.py model=hmm data=an4 seed=1. Add dry_run=true to see the stages that would run.
defaults:
  - _self_
  - data: digits
  - features: mfcc
  - trainer: cpu
  - model: ar_hmm
  - objective: default
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

out: null # the run's folder; null creates a dated one under runs/
seed: 0
resume: false # continue the run in `out` from where it stopped
dry_run: false # print the stages that would run or be skipped, and train nothing
ckpt_path: null # resume from this Lightning checkpoint, written by a run of the same recipe
init_from: null # start from this trained checkpoint, and skip the stages that it has been through
trust: false # allow `init_from` to build classes from outside seqmodels
stop_after: null # the name of the last stage to run
# After tuning, train the last stage for one more epoch, with the validation speech included.
train_on_valid: false
report: ${oc.select:model.report,[]} # names of stages after which to test as well
backend: null # of the recursion: cpu, tensor or triton; null chooses by the device
optimizer: null # a _target_ for the stages that train by gradient; null uses the objective's
scheduler: null # a _target_ for their learning-rate schedule; null uses the objective's
scheduler_interval: epoch # step that scheduler after each epoch, or each step

language: null # of the transcripts, for adapting multilingual: an ISO 639 code, or ipa
lexicon: null # a pronunciation file; null uses the corpus's, else CMUdict, else letters
grammar: auto # auto, phrases, loop, unigram, bigram, trigram or an ARPA file
decoding: # null values keep the model's setting, or are tuned on validation data
  lm_weight: null # language-model weight, by which the acoustic scores are divided
  penalty: null # word insertion penalty
  beam: null # search beam
  max_active: null # the most tokens that the search keeps at a frame
  forward: null # true ranks hypotheses by the sum over their paths, not by the best path
test: # changes applied to the test speech only
  noise: null # added noise: car, white or an audio file
  snr: 10.0 # signal-to-noise ratio, in dB
  rate: 1.0 # factor on the speaking rate
  alone: true # also test each clip without its speaker label

hydra: # Hydra creates no files or folders of its own, except a sweep's default folder
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S}
