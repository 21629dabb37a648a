apiVersion: apps/v1
kind: Deployment
metadata:
  name: fleetfuse-map
spec:
  replicas: 1
  selector:
    matchLabels: { app: fleetfuse-map }
  template:
    metadata:
      labels: { app: fleetfuse-map }
    spec:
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
        - name: map
          image: fleetfuse:0.1.0
          args: [map, --host, 0.0.0.0, --port, "8080"]
          envFrom:
            - configMapRef: { name: fleetfuse }
            - secretRef: { name: fleetfuse }
          resources:
            requests: { cpu: 250m, memory: 768Mi }
            limits: { memory: 768Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
          ports:
            - { name: http, containerPort: 8080 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            initialDelaySeconds: 15
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
---
# Put TLS in front of this: the token and the positions are otherwise sent in the clear.
apiVersion: v1
kind: Service
metadata:
  name: fleetfuse-map
spec:
  selector: { app: fleetfuse-map }
  ports:
    - { name: http, port: 80, targetPort: http }
