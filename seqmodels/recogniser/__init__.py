"""The `Recogniser` that users get, its variants, and its checkpoints."""
