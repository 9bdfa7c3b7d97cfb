"""What a derivative needs beyond autodiff along the paths. No value depends on it."""
