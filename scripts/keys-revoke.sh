#!/bin/sh
# For a leak: voids the key KID and every token that it signed.
exec sh "$(dirname "$0")/keyturn.sh" keys revoke "$@"
