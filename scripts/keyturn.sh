#!/bin/sh
# The keyturn command of this checkout, built first if need be. Settings are read as the server reads them.
set -eu
root=$(dirname "$0")/..
[ -f "$root/packages/auth-server/dist/.built" ] || (cd "$root" && node -e "import('./scripts/prepare.js').then((m) => m.prepare())")
exec node "$root/packages/auth-server/bin/keyturn.cjs" "$@"
