"""One folder for each paper. Its `__init__.py` holds the equations and the frame scores; then come
its `graph`, the `stages` of its recipe, and its form on plain `arrays`."""
