"""EPANET's equations and status rules, compiled, for several scenarios side by side.

`plan` reduces the network's graph, and `system` adds the numbers of a solved state to start from. `snapshots`,
`periods` and `adjoint` are the compiled entry points; `compiled` loads them.
"""
