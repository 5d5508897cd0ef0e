"""From consistency sets to a certified controller or bound; the same steps offline and on ROS."""
