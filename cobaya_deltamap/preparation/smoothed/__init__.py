"""The paper's preparation, which smooths first and writes format 1.

One `resampling` takes each map and its `noise` to the dataset's pixels.
"""
