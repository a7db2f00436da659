#!/bin/sh
# Makes the secrets that docker-compose.yml reads. One that exists is kept: a lost master key cannot be recovered.
set -eu
cd "$(dirname "$0")/.."
# The directory keeps other users out. The files must be readable, because each container runs as its own user.
mkdir -p secrets
chmod 700 secrets

keep() {
  [ -s "secrets/$1" ] || printf '%s\n' "$2" >"secrets/$1"
  chmod 644 "secrets/$1"
}

keep master_key "$(openssl rand -base64 32)"
for name in postgres_password auth_database_password api_database_password metrics_token ldap_admin_password; do
  keep $name "$(openssl rand -hex 24)"
done
keep auth_database_url "postgres://keyturn:$(cat secrets/auth_database_password)@postgres/keyturn"
keep api_database_url "postgres://api:$(cat secrets/api_database_password)@postgres/api"
echo "The secrets are in secrets/. Back up master_key apart from the database."
