"""Reading of audio files, in any format that libsndfile or ffmpeg decodes, as mono samples."""

from seqmodels.data.audio.reader import audio_info, read_audio

__all__ = ["audio_info", "read_audio"]
