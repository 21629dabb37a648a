apiVersion: batch/v1
kind: Job
metadata:
  name: fleetfuse-topics
spec:
  template:
    spec:
      restartPolicy: OnFailure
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
        - name: topics
          image: fleetfuse:0.1.0
          args: [topics]
          envFrom:
            - configMapRef: { name: fleetfuse }
            - secretRef: { name: fleetfuse }
          resources:
            requests: { cpu: 100m, memory: 512Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
---
# Add --keep-days to delete old data.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: fleetfuse-compact
spec:
  schedule: "10 * * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      template:
        spec:
          restartPolicy: Never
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
            - name: compact
              image: fleetfuse:0.1.0
              args: [compact]
              envFrom:
                - configMapRef: { name: fleetfuse }
                - secretRef: { name: fleetfuse }
              resources:
                requests: { cpu: 500m, memory: 2Gi }
                limits: { memory: 2Gi }
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: { drop: [ALL] }
              volumeMounts:
                - { name: tmp, mountPath: /tmp }
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: fleetfuse-late
spec:
  schedule: "40 * * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      template:
        spec:
          restartPolicy: Never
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
            - name: late
              image: fleetfuse:0.1.0
              args: [backfill, --late, --processes, "2"]
              envFrom:
                - configMapRef: { name: fleetfuse }
                - secretRef: { name: fleetfuse }
              resources:
                requests: { cpu: "1", memory: 3Gi }
                limits: { memory: 3Gi }
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: { drop: [ALL] }
              volumeMounts:
                - { name: tmp, mountPath: /tmp }
