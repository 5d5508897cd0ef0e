"""Process plants in simulators that others wrote, and the baselines to beat on them."""
