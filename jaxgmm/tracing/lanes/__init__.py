"""`vmap` for a function with loops, in which no lane waits for a slower one.

A lane, as in SIMD, is one position of the batch axis. It works on one item, such as a replication,
and takes the next when it has finished.

| File | Job |
|---|---|
| `plain_loops` | rewrites each kind of loop as a `while` on one condition, or writes it out |
| `flow` | cuts the function at those loops into blocks, with jumps between them |
| `scheduler` | runs the blocks on many lanes in one loop, and refills the lanes that finish |
"""
