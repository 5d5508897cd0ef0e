from dhinf_ros._protocol.replay import read_run  # noqa: F401
