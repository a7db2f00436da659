#!/bin/sh
# A directory to try Keyturn with, kept in the working directory. Usage: start.sh ADMIN_PASSWORD_FILE URL
set -eu
PATH=$PATH:/usr/sbin
umask 077
cat >slapd.conf <<CONF
include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
include /etc/ldap/schema/inetorgperson.schema
modulepath /usr/lib/ldap
moduleload back_mdb
database mdb
suffix dc=example,dc=org
rootdn cn=admin,dc=example,dc=org
rootpw $(cat "$1")
directory $PWD
access to attrs=userPassword by self write by * auth
access to * by * read
CONF
[ -f data.mdb ] || slapadd -f slapd.conf <<LDIF
dn: dc=example,dc=org
objectClass: dcObject
objectClass: organization
o: example

dn: ou=users,dc=example,dc=org
objectClass: organizationalUnit

dn: ou=groups,dc=example,dc=org
objectClass: organizationalUnit
LDIF
exec slapd -d 0 -f slapd.conf -h "$2"
