"""What every layer uses, and that knows nothing of the sky.

Errors, parameters, linear algebra, small caches, text tables, and the machine's memory and cores.
"""
