"""A FreeSurfer subject's folder, written from a T1 or from a fitted template."""
