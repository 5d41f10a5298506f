"""All around a fit: building the job, choosing the penalty, inference and scores."""
