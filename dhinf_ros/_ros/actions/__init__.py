"""The actions through which MoveIt and nav2 execute their plans. Each is served where its type is installed."""
