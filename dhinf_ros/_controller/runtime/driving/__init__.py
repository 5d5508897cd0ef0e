"""From what a vehicle is asked to do to the reference that its certified loop follows."""
