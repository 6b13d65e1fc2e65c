"""A user's function as a graph, what is read from that, and every use of JAX's internals."""
