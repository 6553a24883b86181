"""From a task to tensors: the working axis, and each multiplet's lines and window on it."""
