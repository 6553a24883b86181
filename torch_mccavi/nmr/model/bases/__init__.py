"""Fixed tables that every step shares: the parameters' layout, the line shape's terms and the wavelets."""
