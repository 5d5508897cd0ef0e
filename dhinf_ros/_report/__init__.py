"""What a person reads: summaries, figures and report.html."""
