"""The public `Recogniser` class, its subclasses, and its checkpoints."""
