"""Nodes, topics, adapters and the process plan. The only importer of rclpy."""
