"""What a running process needs: job processes, locks, scratch space and telemetry."""
