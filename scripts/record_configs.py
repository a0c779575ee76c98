"""Prints what the shipped configs hold, so that a release's runs still resume once those have changed.

python scripts/record_configs.py > configs/releases/NUMBER.json
"""

import json

from flax.traverse_util import flatten_dict

from cdjax.config.loading import read_config, shipped_configs
from cdjax.config.schema import default_config

defaults = flatten_dict(default_config().to_dict(), sep=".")
record = {"defaults": defaults}
for name in shipped_configs():
    values = flatten_dict(read_config(name).to_dict(), sep=".")
    record[name] = {key: value for key, value in values.items() if value != defaults[key]}
print("{" + ",\n".join(f"{json.dumps(name)}: {json.dumps(each)}" for name, each in record.items()) + "}")
