"""Looking at a log before it is believed: bad data, crooked actuators, and whether it tells anything."""
