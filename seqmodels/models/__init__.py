"""One file per model, readable beside its paper."""
