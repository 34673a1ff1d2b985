"""Reading and writing. Units, ordering and conventions are settled here, once.

`maps` and `tables` read other people's formats, and `datasets` holds our own. The modules beside
them serve all three: text and YAML, FITS, units, the names of `foreign` formats, and output that is
never half written.
"""
