"""One node's inequality for each analysis and design, and Theta from its solution."""
