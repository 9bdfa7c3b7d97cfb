"""Splitting: weighted paths that are copied and merged between steps, for rare events.

This is the weighted ensemble of Huber and Kim (1996), with quantiles in place of bins.
After each step the paths are sorted by a score, and resampled so that every decade of the
score's tail probability holds the same number of paths.

- `goals`: the walls and thresholds that a rare path has to reach, and their default score.
- `joint`: the goal of an event that needs several thresholds at once.
- `cells`: the resampling of sorted, weighted paths.
- `splitter`: `Splitter`, which applies both to an ensemble and its history.
- `noise`: the noise of the next step, stratified along the score.
"""
