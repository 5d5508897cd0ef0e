from dhinf_ros._network.plant import load_plant  # noqa: F401
