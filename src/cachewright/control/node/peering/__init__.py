"""Members, signed messages and their transport. Cooperation and agreement are its two users."""
