"""Head models, their tissues, and the builders that make them."""
