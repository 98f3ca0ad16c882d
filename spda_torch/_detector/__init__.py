"""From grey levels to photons: units, calibration, noise, defects and the checks on them."""
