"""Corpora, file formats, the one audio reader and the one text reader."""
