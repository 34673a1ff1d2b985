"""Datasets in memory: checked arrays in µK_CMB, with their channels.

`files` and `preparation` make them, and `inference` reads them. Nothing here knows about files.
"""
