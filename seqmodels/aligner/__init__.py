"""What only an aligner needs, on top of any recogniser. Start with `pipeline.py`."""
