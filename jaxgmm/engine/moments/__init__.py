"""The kinds of `MomentFunction`, each with its own passes over the data in eager mode.

| Kind | File | g | The sums over rows |
|---|---|---|---|
| traced, on one block of rows | `traced` | a kernel, on padded rows | NumPy |
| traced, if large or in reverse mode | `blockwise` | a kernel for a block | in that kernel |
| linear | `linear` | NumPy | NumPy |
| a black box | `black_box` | the user's Python | NumPy |
"""
