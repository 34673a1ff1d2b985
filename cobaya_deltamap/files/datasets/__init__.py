"""Our own formats: a folder with `dataset.yaml`, the arrays that it names, and a run file.

`store` loads and saves a dataset of any format, through the reader and the writer of that format.
"""
