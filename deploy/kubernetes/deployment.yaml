apiVersion: apps/v1
kind: Deployment
metadata:
  name: keyturn
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  template:
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # The pause before the stop, up to 10 s for requests in flight, and time to spare.
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: keyturn }
      containers:
        - name: keyturn
          image: keyturn
          command: [keyturn]
          args: [serve]
          ports:
            - { name: http, containerPort: 9000 }
          envFrom:
            - configMapRef: { name: keyturn }
          env:
            # Named here, so that no pod starts without it.
            - name: KEYTURN_ISSUER
              valueFrom:
                configMapKeyRef: { name: keyturn, key: KEYTURN_ISSUER }
            - { name: KEYTURN_DATABASE_URL_FILE, value: /etc/keyturn/database-url }
            - { name: KEYTURN_MASTER_KEY_FILE, value: /etc/keyturn/master-key }
          # A new pod gets no traffic until it can do everything. It has 10 minutes, as a migration has.
          startupProbe:
            httpGet: { path: /ready, port: http }
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 300
          # Not /ready: with the database down that fails on every pod at once, and APIs would lose the JWKS, which
          # a pod serves from memory for as long as it runs.
          readinessProbe:
            httpGet: { path: /health, port: http }
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: { path: /health, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          lifecycle:
            # The Service goes on sending requests for a moment after a pod is told to stop.
            preStop:
              exec: { command: [sleep, "5"] }
          resources:
            requests: { cpu: 250m, memory: 256Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: secrets, mountPath: /etc/keyturn, readOnly: true }
            # For the temporary files of a large import.
            - { name: scratch, mountPath: /var/tmp }
      volumes:
        - name: secrets
          secret: { secretName: keyturn, defaultMode: 288 } # 0440
        - name: scratch
          emptyDir: {}
