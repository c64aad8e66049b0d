"""What a tenant's own CDN asks of this one: triggers (RFC 8007), and the footprint (RFC 8008)."""
