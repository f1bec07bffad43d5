# Two workers on Redis. The Secret "postlude" holds the variables: at least
# APP_DEFERRED_TASK_REDIS_URL, both tokens and the vendors' credentials.
#
# A StatefulSet, because tasks wait in the data directory while Redis is unavailable,
# and must be there still when a pod is replaced.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: postlude
spec:
  replicas: 2
  serviceName: postlude
  selector:
    matchLabels: {app: postlude}
  template:
    metadata:
      labels: {app: postlude}
    spec:
      # The pause below, and then 30 s: see docs/deploy.md#stopping.
      terminationGracePeriodSeconds: 35
      securityContext: {runAsNonRoot: true, runAsUser: 65532, fsGroup: 65532}
      containers:
        - name: worker
          image: postlude-worker # built from the Dockerfile, and pushed to your registry
          envFrom:
            - secretRef: {name: postlude}
          ports:
            - {name: http, containerPort: 8480}
          lifecycle:
            # Requests still arrive until the pod's endpoint is removed. This needs Kubernetes 1.30.
            preStop:
              sleep: {seconds: 5}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
          readinessProbe:
            httpGet: {path: /readyz, port: http}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          # Five vendors at the default APP_DEFERRED_TASK_MAX_QUEUE_MB, with their dead letters.
          # On a smaller volume the queue stops taking tasks before it is full.
          requests: {storage: 12Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: postlude
spec:
  selector: {app: postlude}
  ports:
    - {name: http, port: 8480, targetPort: http}
