apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: keyturn
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: keyturn }
