"""Starting points for EM: initial assignments, restarts and split-and-merge."""
