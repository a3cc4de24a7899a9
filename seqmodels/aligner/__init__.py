"""Forced alignment of long recordings to imperfect transcripts. See `pipeline.py` for the steps."""
