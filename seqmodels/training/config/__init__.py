"""The typed training configuration and its validation."""
