"""Whether a run can be relied on, question by question."""
