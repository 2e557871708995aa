"""Many fits from one config file, with results that survive a failure or a kill.

Start reading at `running.run`. A config passes through these steps:

1. `loading.py` parses the file, with the help of `yaml_config.py` and `numbers.py`.
2. `config.py` and `measure_list.py` check it, and make a `Job` (`jobs.py`) for each fit.
3. `data_files.py` reads the data, and `fitting.py` turns each job into a record, which is the
   content of its JSON file.
4. `folder.py` stores the record with a hash of its inputs (`fingerprint.py`), by which a later
   run knows whether the result is still current.
"""
