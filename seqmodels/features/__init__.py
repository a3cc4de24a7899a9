"""Feature extraction: from audio samples to the normalised features that a model scores.

A `FrameSource`, such as `MFCC`, turns a clip into frames `[T, C]`, which can be cached on disk. The
`FrontEnd` normalises them (CMVN) and adds deltas or a projection, giving features `[B, T, D]`. A
`ClipSet` runs both steps for batches of clips.
"""
