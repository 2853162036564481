# Build the image with the Dockerfile beside this file, put it where nodes can get it without layby, and
# name it below. Nodes then use http://127.0.0.1:30500 or any node's address as their mirror.
apiVersion: v1
kind: ConfigMap
metadata: {name: layby}
data:
  layby.toml: |
    cache_size = "90GiB"
    metrics_listen = "0.0.0.0:5002"
    log_format = "json"
    # A service mesh's sidecar connects from loopback, on behalf of anyone.
    trust_loopback = false
---
apiVersion: v1
kind: Service
metadata: {name: layby}
spec:
  type: NodePort
  selector: {app: layby}
  ports:
    - {name: registry, port: 5000, targetPort: registry, nodePort: 30500}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: layby}
spec:
  serviceName: layby
  replicas: 1
  selector:
    matchLabels: {app: layby}
  template:
    metadata:
      labels: {app: layby}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "5002"}
    spec:
      # The Service's own variables would begin with LAYBY_ too.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 300
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: layby
          image: layby:0.1.0
          args: [serve, --config, /etc/layby/layby.toml]
          ports:
            - {name: registry, containerPort: 5000}
            - {name: metrics, containerPort: 5002}
          startupProbe: {httpGet: {path: /healthz, port: metrics}, failureThreshold: 30}
          livenessProbe: {httpGet: {path: /healthz, port: metrics}}
          readinessProbe: {httpGet: {path: /readyz, port: metrics}}
          resources:
            requests: {cpu: 500m, memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/layby}
            - {name: config, mountPath: /etc/layby}
      volumes:
        - {name: config, configMap: {name: layby}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
