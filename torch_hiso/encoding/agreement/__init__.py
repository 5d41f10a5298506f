"""How sites come to one encoding without sharing rows. Nothing here imports torch."""
