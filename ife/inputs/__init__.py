"""Reading, checking and trimming: from a formula and a frame to `Prepared`."""
