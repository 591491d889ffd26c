"""How programs run: the driver, devices, threads and progress."""
