"""The members' simulator. Only `app`, `guard` and `listening` need the `server` extra."""
