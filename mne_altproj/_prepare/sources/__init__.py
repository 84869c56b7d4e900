"""Source spaces: their locations, their anatomy, and fields anywhere in a head."""
