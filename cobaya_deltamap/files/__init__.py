"""Reading and writing. Units, ordering and conventions are settled here, once.

`maps`, `tables` and `spectra` read other people's formats, and `datasets` holds our own. The
modules beside them serve all: text and YAML, FITS, units, the names of `foreign` formats,
and output that is never half written.
"""
