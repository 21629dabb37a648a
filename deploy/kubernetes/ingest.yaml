# Create a Secret called fleetfuse-ingest, with FLEETFUSE_INGEST_SECRET and, for MQTT,
# FLEETFUSE_MQTT_URL, FLEETFUSE_MQTT_USERNAME and FLEETFUSE_MQTT_PASSWORD. A token is then:
#   kubectl exec fleetfuse-ingest-0 -- fleetfuse token van-7
# Every pod learns of a revoked one from the store. This is a StatefulSet only because an MQTT
# broker keeps a session's messages under the pod's name.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: fleetfuse-ingest
spec:
  serviceName: fleetfuse-ingest
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: fleetfuse-ingest }
  template:
    metadata:
      labels: { app: fleetfuse-ingest }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9465" }
    spec:
      automountServiceAccountToken: false
      # The service below would otherwise set FLEETFUSE_INGEST_PORT.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: { type: RuntimeDefault }
      volumes:
        - { name: tmp, emptyDir: {} }
      containers:
        - name: ingest
          image: fleetfuse:0.1.0
          args: [ingest, --host, 0.0.0.0, --port, "8090", --metrics-port, "9465"]
          envFrom:
            - configMapRef: { name: fleetfuse }
            - secretRef: { name: fleetfuse }
            - secretRef: { name: fleetfuse-ingest }
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { memory: 1536Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
          ports:
            - { name: http, containerPort: 8090 }
            - { name: metrics, containerPort: 9465 }
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            initialDelaySeconds: 15
            periodSeconds: 20
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 5
            timeoutSeconds: 5
---
# Put TLS in front of this, and keep queries out of its access log: a phone's token is in its URL.
apiVersion: v1
kind: Service
metadata:
  name: fleetfuse-ingest
spec:
  selector: { app: fleetfuse-ingest }
  ports:
    - { name: http, port: 80, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: fleetfuse-ingest
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: fleetfuse-ingest }
