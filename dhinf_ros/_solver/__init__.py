"""Inequalities in, a solution out: by message passing, or centrally through cvxpy."""
