"""Files in and out. Names become integers here, and become names again only on the way out."""
