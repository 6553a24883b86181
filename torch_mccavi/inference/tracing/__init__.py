"""Records tensor code once as a graph of operations, which then runs without the Python around it."""
