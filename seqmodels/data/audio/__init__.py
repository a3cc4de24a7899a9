"""Reading of audio files, in any format that libsndfile or ffmpeg decodes, as mono samples."""

from seqmodels.data.audio.reader import read_audio

__all__ = ["read_audio"]
