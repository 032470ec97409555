"""The files around the joint adjustment: what ``msnav adjust`` reads, and what it writes."""
