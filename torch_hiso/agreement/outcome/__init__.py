"""How sites agree on the outcome: its classes, or its numbers."""
