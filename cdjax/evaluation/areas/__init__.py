"""How much has changed: as a map counts it, and as a sample of points corrects that."""
