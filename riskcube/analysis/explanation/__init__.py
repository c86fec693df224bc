"""Why a margin is what it is, and why it changed."""
