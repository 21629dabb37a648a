# A StatefulSet, for the pods' lasting names alone: a worker that comes back under the same name gets
# its partitions back, and the others do not stop for it. All state is in the store.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: fleetfuse-worker
spec:
  serviceName: fleetfuse-worker
  podManagementPolicy: Parallel # for scaling; an update still replaces one pod at a time
  selector:
    matchLabels: { app: fleetfuse-worker }
  template:
    metadata:
      labels: { app: fleetfuse-worker }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9464" }
    spec:
      # On SIGTERM a worker commits and exits; it tries a failing store for 20 s.
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      # A service called fleetfuse-map would otherwise set FLEETFUSE_MAP_PORT.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: { type: RuntimeDefault }
      volumes:
        - { name: tmp, emptyDir: {} }
      containers:
        - name: worker
          image: fleetfuse:0.1.0
          args: [run, --metrics-port, "9464"]
          env:
            - name: FLEETFUSE_GROUP_INSTANCE_ID
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
          envFrom:
            - configMapRef: { name: fleetfuse }
            - secretRef: { name: fleetfuse }
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { memory: 3Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
          ports:
            - { name: metrics, containerPort: 9464 }
          startupProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 20
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 5
            timeoutSeconds: 5
---
apiVersion: v1
kind: Service
metadata:
  name: fleetfuse-worker
spec:
  clusterIP: None
  publishNotReadyAddresses: true # so that Prometheus finds a worker that is in trouble
  selector: { app: fleetfuse-worker }
  ports:
    - { name: metrics, port: 9464, targetPort: metrics }
---
# Needs an adapter, such as prometheus-adapter, that serves this metric of the pods.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: fleetfuse-worker
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: StatefulSet, name: fleetfuse-worker }
  minReplicas: 2
  maxReplicas: 8 # the number of partitions
  metrics:
    - type: Pods
      pods:
        metric: { name: fleetfuse_consumer_lag_seconds }
        target: { type: AverageValue, averageValue: "10" }
    # Workers that keep up have no lag, so CPU is what stops them from being scaled in again.
    - type: Resource
      resource:
        name: cpu
        target: { type: Utilization, averageUtilization: 70 }
  behavior:
    scaleDown: { stabilizationWindowSeconds: 900 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: fleetfuse-worker
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: fleetfuse-worker }
