#!/bin/sh
# Shows each key and what happens to it next. Takes --json.
exec sh "$(dirname "$0")/keyturn.sh" keys list "$@"
