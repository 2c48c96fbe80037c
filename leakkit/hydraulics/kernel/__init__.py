"""EPANET's equations and status rules, compiled, for many scenarios at once; see docs/methods/solver.md.

`reduction` reduces the network's graph, and `system` adds a solved state to start from and the scenarios' values.
`snapshots`, `periods` and `adjoint` are the compiled entry points, and `compiled` loads them. `tables` describes the
data that passes between Python and the compiled code.

These terms are used throughout:

- A *lane* is one of the eight places in a vector of the processor. Each lane holds one scenario.
- A *branch* is a dead-end tree of pipes. Its flows follow from the demands, so it has no unknown.
- A *chain* is a series of pipes that share one unknown flow.
- A *device* is a link that has a status: a pump, a valve, or a pipe that is closed or can be closed.
- A *lumped* link is a device with no pipe friction: a pump, a valve, or a pipe that stays closed.
- An *edge* is a link of the reduced network: a chain or a lumped link.
- A *kept* node is a node of the reduced network, and a *fixed* node is a tank or a reservoir.
- An *outlet* is an outflow that depends on pressure, such as an emitter.
- An *order* is a setting that a link is told to take, by the caller, a control or a rule.
"""
