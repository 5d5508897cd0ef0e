"""What a node does from an enable to control."""
