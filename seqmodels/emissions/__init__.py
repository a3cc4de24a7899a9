"""Frame scores, each with its statistics and its M-step."""
