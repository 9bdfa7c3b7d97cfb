"""What comes back: outcomes, results, their text and their files."""
