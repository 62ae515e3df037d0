# Importing these registers a device for the whole process; test_devices.py runs them in their own.
collect_ignore = ["standin.py", "standin_checks.py", "standin_layers.py"]
