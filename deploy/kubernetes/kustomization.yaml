# The authorization server. docs/deployment.md shows the overlay that names your image and issuer, and the Secret.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
labels:
  - pairs: { app.kubernetes.io/name: keyturn }
    includeSelectors: true
resources:
  - deployment.yaml
  - service.yaml
  - disruption-budget.yaml
configMapGenerator:
  - name: keyturn
    literals:
      - KEYTURN_HOST=0.0.0.0
