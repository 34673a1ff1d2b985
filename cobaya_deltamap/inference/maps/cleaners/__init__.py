"""One `Cleaner` for each structure of the noise.

`diagonal` and `uniform` need a basis in which no channel's noise couples the modes. `uneven` takes
any noise and weights it by its diagonal, and `dense` solves the whole system, as the reference.
`correlated` brings noise that the channels share to any of them.
"""
