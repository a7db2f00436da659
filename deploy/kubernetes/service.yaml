apiVersion: v1
kind: Service
metadata:
  name: keyturn
spec:
  ports:
    - { name: http, port: 9000, targetPort: http }
