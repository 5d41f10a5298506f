"""The paper's experiments, which reproduce_paper.py runs."""
