"""Testing many subject-level markers after one fit without them."""
