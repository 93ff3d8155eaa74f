"""How a surface advances, and which cells its mesh needs. Nothing here knows of fields."""
