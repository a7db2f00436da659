FROM debian:bookworm-slim
RUN apt-get update && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends slapd ldap-utils \
  && rm -rf /var/lib/apt/lists/* /var/lib/ldap/*
COPY start.sh /start.sh
USER openldap
WORKDIR /var/lib/ldap
CMD ["sh", "/start.sh", "/run/secrets/ldap_admin_password", "ldap://:3890"]
