"""The recorder, and the files of a run."""
