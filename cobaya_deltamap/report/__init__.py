"""The page that `analyze` writes: one HTML file that needs nothing else.

`page` lays out a result, which is the content of result.json, and its figures. `verdict` words the
top of it. Every text goes through `markup`, so none is ever read as HTML.
"""
