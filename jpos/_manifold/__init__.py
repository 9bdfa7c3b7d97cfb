"""Motion on a surface: the equation along it, and the way back onto it."""
