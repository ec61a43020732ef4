"""One thin Nipype interface a step."""
