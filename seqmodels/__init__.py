"""A differentiable PyTorch zoo of the sequence models behind speech recognition.

`__init__.pyi` lists the public names. Each is imported on first use, so that the array models load
without the audio and training code.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
