"""What is sent to a backend, what comes back, and how to read it. Data only."""
