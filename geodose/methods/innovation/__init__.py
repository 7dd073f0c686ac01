"""M7, innovation calibration."""
