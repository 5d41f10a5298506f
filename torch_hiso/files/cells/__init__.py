"""What cells mean: numbers, dates, missing marks, and the spellings of one value."""
