# The board's clock waits for the nodes, so a busy computer is no fault here.
/**:
  ros__parameters:
    runtime: {max_misses: 1000, peer_timeout: 30.0, enable_timeout: 30.0, state_timeout: 300.0}
