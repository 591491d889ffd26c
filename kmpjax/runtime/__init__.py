"""The machinery that runs compiled programs: the driver, devices, threads and progress bars."""
