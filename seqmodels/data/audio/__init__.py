"""The one audio reader: any format of libsndfile or ffmpeg, found by content, as mono floats."""

from seqmodels.data.audio.reader import read_audio

__all__ = ["read_audio"]
