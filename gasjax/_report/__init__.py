"""Results as people read them: tables, explanations and pictures."""
