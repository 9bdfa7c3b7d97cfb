"""Splitting: weighted paths that are copied and merged between steps, for rare events.

This is the weighted ensemble of Huber and Kim (1996), with quantiles in place of bins.
After each step the paths are sorted by a score, and resampled so that every decade of the
score's tail probability holds the same number of paths.

- `goals`: the walls and thresholds that a rare path has to reach.
- `joint`: the goal of an event that needs several thresholds at once.
- `scores`: the order of the paths, from the goals or from the user's function.
- `cells`: the resampling of sorted, weighted paths.
- `splitter`: `Splitter`, which applies these to an ensemble and its history.
- `start`: the same for the initial state, if that is random.
- `noise`: the noise of the next step, stratified along the score.
"""
