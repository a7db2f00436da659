#!/bin/sh
# Changes the master key: change, or add --key-stdin and then finish.
exec sh "$(dirname "$0")/keyturn.sh" master-key "$@"
