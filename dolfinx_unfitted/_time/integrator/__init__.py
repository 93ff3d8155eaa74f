"""Steps, their errors and their lengths. Nothing here knows of meshes or of UFL."""
