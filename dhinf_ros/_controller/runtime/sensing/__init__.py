"""From what the sensors read to the states that a controller acts on. A node and a `Runner` share it."""
