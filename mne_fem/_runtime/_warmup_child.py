"""The script that calls ``warm_up`` of the module that it is given."""

import sys
from importlib import import_module

if __name__ == "__main__":
    import_module(sys.argv[1]).warm_up()
