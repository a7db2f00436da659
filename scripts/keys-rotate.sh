#!/bin/sh
# Hands over to the next key. Takes --alg ALG, --now and --json.
exec sh "$(dirname "$0")/keyturn.sh" keys rotate "$@"
