"""Resumable training runs and table formatting, shared by the experiment scripts."""
