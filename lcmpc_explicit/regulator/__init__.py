"""The regulator for a load and a supply that vary: its step, its table and its gains."""
