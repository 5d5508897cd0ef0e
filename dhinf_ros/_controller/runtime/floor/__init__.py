"""A vehicle among others: where it is on the floor, who is near, and the brake that keeps it clear of them."""
