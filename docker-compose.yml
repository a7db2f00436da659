# Run scripts/compose-secrets.sh first. docs/deployment.md has the steps.
name: keyturn

x-server: &server
  build: .
  init: true
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped
  stop_grace_period: 15s
  depends_on:
    postgres: { condition: service_healthy }

x-health: &health
  interval: 5s
  timeout: 5s
  retries: 12

services:
  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_PASSWORD_FILE: /run/secrets/postgres_password
    secrets: [postgres_password, auth_database_password, api_database_password]
    volumes:
      - postgres:/var/lib/postgresql/data
      - ./deploy/postgres-init.sql:/docker-entrypoint-initdb.d/keyturn.sql:ro
    healthcheck:
      <<: *health
      test: [CMD, pg_isready, -h, 127.0.0.1]

  auth:
    <<: *server
    command: keyturn serve ${KEYTURN_FLAGS:-}
    ports: ["127.0.0.1:9000:9000"]
    environment:
      KEYTURN_ISSUER: ${KEYTURN_ISSUER:-http://127.0.0.1:9000}
      KEYTURN_CONFIG: ${KEYTURN_CONFIG:-}
      KEYTURN_DATABASE_URL_FILE: /run/secrets/auth_database_url
      KEYTURN_MASTER_KEY_FILE: /run/secrets/master_key
      KEYTURN_METRICS_TOKEN_FILE: /run/secrets/metrics_token
    secrets: [auth_database_url, master_key, metrics_token]
    # /var/tmp is for the temporary files of a large import.
    volumes: ["./deploy:/app/deploy:ro", /var/tmp]
    healthcheck:
      <<: *health
      test: [CMD, node, -e, "fetch('http://127.0.0.1:9000/ready').then((r) => process.exit(r.ok ? 0 : 1))"]

  api:
    <<: *server
    command: keyturn-api serve ${KEYTURN_FLAGS:-}
    ports: ["127.0.0.1:8080:8080"]
    environment:
      KEYTURN_ISSUER: ${KEYTURN_ISSUER:-http://127.0.0.1:9000}
      KEYTURN_API_ISSUER_URL: http://auth:9000
      KEYTURN_API_AUDIENCE: ${KEYTURN_API_AUDIENCE:-testjwtresourceid}
      KEYTURN_API_CLIENT_ID: ${KEYTURN_API_CLIENT_ID:-}
      KEYTURN_API_CLIENT_SECRET: ${KEYTURN_API_CLIENT_SECRET:-}
      KEYTURN_API_DATABASE_URL_FILE: /run/secrets/api_database_url
      KEYTURN_API_METRICS_TOKEN_FILE: /run/secrets/metrics_token
    secrets: [api_database_url, metrics_token]
    healthcheck:
      <<: *health
      test: [CMD, node, -e, "fetch('http://127.0.0.1:8080/ready').then((r) => process.exit(r.ok ? 0 : 1))"]

  ldap:
    profiles: [ldap]
    build: deploy/ldap
    restart: unless-stopped
    # slapd takes memory for every file that it may open, and some Docker hosts allow a billion.
    ulimits:
      nofile: { soft: 1024, hard: 1024 }
    secrets: [ldap_admin_password]
    volumes: ["ldap:/var/lib/ldap"]
    healthcheck:
      <<: *health
      test: [CMD, ldapwhoami, -x, -H, "ldap://127.0.0.1:3890"]

volumes:
  postgres:
  ldap:

secrets:
  postgres_password: { file: secrets/postgres_password }
  auth_database_password: { file: secrets/auth_database_password }
  api_database_password: { file: secrets/api_database_password }
  auth_database_url: { file: secrets/auth_database_url }
  api_database_url: { file: secrets/api_database_url }
  master_key: { file: secrets/master_key }
  metrics_token: { file: secrets/metrics_token }
  ldap_admin_password: { file: secrets/ldap_admin_password }
