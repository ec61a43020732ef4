#!/bin/sh
# The steps that both images share.
set -eu
python3 -m venv /opt/tractlapse
/opt/tractlapse/bin/pip install --quiet --no-cache-dir --constraint /opt/source/containers/constraints.txt '/opt/source[pydra]'
rm -rf /opt/source
# Apptainer hands the host's PYTHONPATH and home folder in. Isolated mode ignores both.
sed -i '1s/$/ -I/' /opt/tractlapse/bin/tractlapse

# The demo tests the install and compiles the kernels. numba may key them on times, which images round to seconds.
find /opt/tractlapse/lib/python3*/site-packages/tractlapse -name '*.py' -exec touch -d @1700000000 {} +
/opt/tractlapse/bin/python -m compileall -q /opt/tractlapse/lib/python3*/site-packages/tractlapse
scratch=$(mktemp -d)
HOME=$scratch TRACTLAPSE_IMAGE_CACHE=/opt/tractlapse/cache /opt/tractlapse/bin/tractlapse demo "$scratch/demo"
rm -rf "$scratch"
date +%s >/opt/tractlapse/cache/built
chmod -R a+rX /opt/tractlapse
