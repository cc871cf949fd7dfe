"""What each study runs. A module lists its studies in `STUDIES`, which `studies.py` merges."""
