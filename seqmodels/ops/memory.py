"""How much of a trellis is kept at once."""

import math

TRELLIS_BYTES = 1 << 27


def segment_length(n_frames: int, frame_bytes: int) -> int:
    """All frames where they fit. Otherwise only each segment's first frame is kept, and the rest
    is computed again when needed, so memory grows with the square root of the length."""
    fitting = TRELLIS_BYTES // max(frame_bytes, 1)
    return max(1, min(n_frames, max(fitting, math.isqrt(n_frames))))
