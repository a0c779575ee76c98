"""Turns pixel counts into scores, with intervals."""
