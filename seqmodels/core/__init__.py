"""The callable model that speech and arrays share: frames in, scores out, graphs on top."""
