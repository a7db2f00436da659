-- A role and a database for each server, so that the resource server cannot read users or keys.
\set auth_password `cat /run/secrets/auth_database_password`
\set api_password `cat /run/secrets/api_database_password`
create role keyturn login password :'auth_password';
create role api login password :'api_password';
create database keyturn owner keyturn;
create database api owner api;
revoke connect on database keyturn, api from public;
