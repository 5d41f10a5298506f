"""What every folder may use: settings, remarks, hardware and small helpers."""
