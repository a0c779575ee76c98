"""Maps change by active learning: it chooses single places to ask about, and learns from the answers."""
