"""The noise round a relation: the inliers' distribution, the errors, and piles."""
