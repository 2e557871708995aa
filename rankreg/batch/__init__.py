"""Many fits from one config file, with results that survive a failure or a kill."""
