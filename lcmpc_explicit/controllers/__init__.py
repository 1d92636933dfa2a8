"""The kinds of controller, each in a folder of its own."""
