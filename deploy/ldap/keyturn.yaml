signIn:
  - type: ldap
    url: ldap://ldap:3890
    userDn: uid={0},ou=users,dc=example,dc=org
    groupBase: ou=groups,dc=example,dc=org
    defaultAuthorities: [ROLE_USER]
  - type: database
