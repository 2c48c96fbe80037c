"""EPANET's equations at fixed statuses, compiled, for several scenarios side by side.

`plan` reduces the network's graph, `system` adds the numbers of a solved state, and `statuses` says when they stop
holding. `newton` and `adjoint` are the compiled entry points; `compiled` loads them.
"""
