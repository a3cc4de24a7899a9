"""The parts of the forced aligner's training recipes. The model is an HMM.

- stages.py: training on long recordings that have no segment times.
- augmentation.py: copies of clean speech with reverberation, noise and telephone channels.

The training configs are conf/model/aligner.yaml and english.yaml. Alignment itself is in
`seqmodels.aligner`.
"""
