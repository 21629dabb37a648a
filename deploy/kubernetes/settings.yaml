# Also create a Secret called fleetfuse, with FLEETFUSE_MAP_TOKEN and whichever of
# FLEETFUSE_SASL_PASSWORD, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY you need. A variable cannot
# change under a running pod; to rotate a password, mount it and set FLEETFUSE_SASL_PASSWORD_FILE.
# ingest.yaml needs a second Secret, which it describes.
apiVersion: v1
kind: ConfigMap
metadata:
  name: fleetfuse
data:
  FLEETFUSE_BOOTSTRAP_SERVERS: kafka:9092
  FLEETFUSE_STORE: s3://your-bucket/fleetfuse
  FLEETFUSE_METRICS_HOST: 0.0.0.0
  AWS_REGION: us-east-1
