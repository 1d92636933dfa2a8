"""The kind ``block``: one proven lookup gives the modes of several samples."""
