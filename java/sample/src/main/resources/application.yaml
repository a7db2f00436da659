spring.security.oauth2.resourceserver.jwt:
  issuer-uri: http://127.0.0.1:9000
  audiences: testjwtresourceid
server.port: 8082
